"""A small attention network that estimates an image's noise profile from its windows' features.

Texture and noise differ in how their energy is spread over frequencies, channels and windows.
Every window votes on every cell's noise power, and the network learns the votes' weights.
Each layer is a matrix whose last row is the bias; experiments/train_noise_reader.py has the sizes.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxshrink._arrays import along_each_axis, matmul, namespace, ramp
from jaxshrink.noise._profile import Curves, hat_weights
from jaxshrink.noise.estimation._regions import TIE
from jaxshrink.noise.estimation._windows import CELLS, Patches, mean_of, opponent, quantile
from jaxshrink.transforms import dct_matrix

Weights = dict[str, Array]
# The weights of the network for "grey" and of that for "colour".
Networks = dict[str, Weights]
STATISTICS = 9  # of each window and channel


class Features(NamedTuple):
    """What the network sees of one grey or one colour image. They have no unit."""

    energies: Float[Array, "windows cells"]  # log energy by opponent channel and cell, over unit²
    statistics: Float[Array, "windows channels statistics"]  # brightness, clipping, skew and more
    weights: Float[Array, " windows"]  # how far each window counts
    near: Float[Array, "windows channels knots"]  # how much of each window lies near each knot
    # Where each knot lies between the image's least and greatest value.
    places: Float[Array, "channels knots 3"]
    # The brightnesses at which each channel's noise is described, in the image's units.
    knots: Float[Array, "channels knots"]
    unit: Float[Array, ""]  # a typical window's σ, in the image's units
    gains: Float[Array, " channels"]  # what each channel was divided by first; 0 for a constant one


def features_of(patches: Patches, knots: Float[Array, "channels knots"]) -> Features:
    """For patches in units of their typical contrast. The constants are the training's."""
    xp, weights, low = namespace(patches), patches.weights, knots[0, 0]
    span = xp.where(knots[0, -1] > low, knots[0, -1] - low, 1)
    x, tie = ((patches.windows - low) / span).clip(-1, 2), TIE / span + 1e-6
    varies = (x != x[..., :1, :1]).any((2, 3))
    gains = _channel_gains(x, varies * weights)
    scales = xp.where(gains > 0, 1 / xp.maximum(gains, 1e-6), 0)
    evened = x * scales[:, None, None, None]
    energies = CELLS[2].energies(opponent(evened)).reshape(*x.shape[:2], -1)
    typical = quantile(xp.log(energies + 1e-14).mean((0, 2)), weights, 0.3)
    unit = xp.exp(xp.maximum(typical, -28) / 2)
    relative = xp.log(energies / unit**2 + 1e-3)

    def place(brightness: Array) -> list[Array]:
        below, above = xp.maximum(brightness, 0), xp.maximum(1 - brightness, 0)
        return [2 * xp.sqrt(below), xp.log1p(below / unit) / 3, xp.log1p(above / unit) / 3]

    mean = x.mean((2, 3))
    checker = (x[..., 1:, 1:] + x[..., :-1, :-1] - x[..., 1:, :-1] - x[..., :-1, 1:]) ** 2
    floor = 1e-3 * unit**2
    peaked = xp.log((checker.max((2, 3)) + floor) / (checker.mean((2, 3)) + floor)) - 2
    clipped = [2 * xp.sqrt(ramp(gap, tie, tie / 2).mean((2, 3))) for gap in (x, 1 - x)]
    statistics = [*place(mean), peaked, *clipped, *_distribution(evened / unit)]
    relative_knots = (knots - low) / span
    return Features(
        energies=xp.concatenate(list(relative), 1),
        statistics=xp.stack(statistics).T,
        weights=weights,
        near=xp.stack(list(map(hat_weights, relative_knots, mean)), 1),
        places=xp.stack(place(relative_knots), -1),
        knots=knots,
        unit=span * unit,
        gains=gains,
    )


def _distribution(windows: Float[Array, "... side side"]) -> list[Array]:
    """The spread of each window's detail, and two measures of its skew.

    A tone curve or clipping moves the noise's mean but not its median, so skew betrays the mean.
    """
    xp, lowest = namespace(windows), dct_matrix(windows.shape[-1])[:3]
    centred = windows - windows.mean((-2, -1), keepdims=True)
    detail = centred - along_each_axis(lowest.T @ lowest, centred, 2)
    spread = xp.sqrt(xp.mean(detail**2, (-2, -1)) + 1e-3)
    z = detail / spread[..., None, None]
    above_mean, skew = xp.tanh(4 * z).mean((-2, -1)), xp.mean(z * z * z, (-2, -1))
    return [xp.log(spread), 8 * above_mean, xp.arcsinh(2 * skew)]


def _channel_gains(x: Array, varies: Array) -> Float[Array, " channels"]:
    """Where one channel's white noise is far from the others', what evens them out."""
    xp, varying = namespace(x), (varies > 0).any(1).astype(x.dtype)
    if len(x) == 1:
        return varying
    # Mixed second differences over one and over two pixels are alike for white noise alone.
    fine, coarse = (
        xp.mean(
            (x[..., k:, k:] + x[..., :-k, :-k] - x[..., k:, :-k] - x[..., :-k, k:]) ** 2, (2, 3)
        )
        for k in (1, 2)
    )
    log_sigma, log_wide = (quantile(xp.log(e + 1e-14) / 2, varies, 0.3) for e in (fine, coarse))
    excess = log_sigma - quantile(log_sigma, varying, 0.5)
    noisiest = xp.argmax(xp.where(varying > 0, log_sigma, -xp.inf))
    whiteness = ramp((log_wide - log_sigma)[noisiest], 0.25, 0.15)
    # A camera's own imbalance is left alone, as rescaling channels spoils their likeness.
    clear = ramp(abs(excess), 0.25, 0.5)
    return varying * xp.exp(xp.clip(excess, -3, 3) * clear * whiteness)


class Prediction(NamedTuple):
    log_power: Float[Array, " cells"]  # over the features' unit²
    log_sigma: Float[Array, "channels knots"]  # over the whole channel's σ
    bias: Float[Array, "channels knots"]  # the noise's mean, over the whole image's σ
    white: Float[Array, ""]  # the log odds that it is white and alike everywhere


def predict(weights: Weights, features: Features) -> Prediction:
    xp = namespace(weights, features)

    def sigmoid(x: Array) -> Array:
        return 0.5 + 0.5 * xp.tanh(x / 2)

    def silu(x: Array) -> Array:
        return x * sigmoid(x)

    def layer(name: str, *inputs: Array) -> Array:
        rows = xp.broadcast_shapes(*[x.shape[:-1] for x in inputs])
        x = xp.concatenate([xp.broadcast_to(x, rows + x.shape[-1:]) for x in inputs], -1)
        return matmul(x, weights[name][:-1]) + weights[name][-1]

    def attention(scores: Array) -> Array:
        """The softmax over the windows that count."""
        scores = scores + xp.log(features.weights[:, None] + 1e-30)
        odds = xp.exp(scores - scores.max(0))
        return odds / odds.sum(0)

    statistics = features.statistics.reshape(len(features.statistics), -1)
    windows = silu(layer("embed", features.energies / 3, statistics))
    for turn in ("first", "second"):
        pooled = matmul(attention(layer(f"{turn}_attend", windows)).T, windows)
        overview = silu(layer(f"{turn}_pool", pooled.ravel()))
        windows += silu(layer(f"{turn}_update", windows, overview))

    votes = features.energies + layer("vote", windows)
    power = xp.sum(attention(layer("trust", windows)) * votes, 0)
    mean = mean_of(windows.T, features.weights)
    summary = silu(layer("summarise", overview, mean, power / 3))
    whole = layer("whole", summary)

    trust = sigmoid(layer("knot_trust", windows)) * features.weights[:, None]
    near = xp.moveaxis(features.near * trust[..., None], 0, -1)  # (channels, knots, windows)
    mass = near.sum(-1, keepdims=True)
    total = mass.sum(1, keepdims=True) + 0.05
    local = matmul(near, windows) / (mass + 0.05)
    own = matmul(near, features.statistics.swapaxes(0, 1))
    # What the windows at this brightness show in this channel, and what all of them show.
    evidence = own / (mass + 0.05), own.sum(1, keepdims=True) / total, xp.sqrt(mass / total + 1e-4)
    channel = xp.eye(len(mass), dtype=mass.dtype)[:, None]
    knots = silu(layer("knot", summary, local, *evidence, features.places, channel))
    knots = layer("knot_out", knots + silu(layer("knot_update", knots)))
    return Prediction(power + whole[1:], knots[..., 0], knots[..., 1] / 4, whole[0])


def noise_seen(networks: Networks, features: Features) -> tuple[Array, Array, Curves, Any]:
    """Each channel's σ, the log power over σ², the curves, and the log odds against white."""
    xp, channels = namespace(features), len(features.gains)
    found = predict(networks["colour" if channels == 3 else "grey"], features)
    # The limits only keep the exponentials finite, for input that is unlike any in training.
    log_power = xp.clip(found.log_power, -16, 16).reshape(channels, *CELLS[2].sizes.shape)
    power = mean_of(xp.exp(log_power), CELLS[2].sizes, None)
    curves = Curves(features.knots, xp.exp(found.log_sigma.clip(-4, 3)), found.bias.clip(-1, 1))
    sigma = features.unit * xp.sqrt(power) * features.gains
    # The network sees channels that are evened out already.
    log_odds = 3 * ramp(abs(features.gains - 1).max(), 0.1, 0.3) - found.white.clip(None, 0)
    return sigma, log_power - xp.log(power), curves, log_odds

"""Whether what a proposal would remove looks like that noise, and not like the scene.

Each check gives a weight from 0 to 1. Its limits lie between what the real captures of the
validation sets show and what the design families of `experiments.scene_families` show.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import along_each_axis, namespace, ramp, ratio
from jaxshrink.noise._profile import Profile
from jaxshrink.noise.estimation._proposal import Proposal
from jaxshrink.noise.estimation._regions import TIE
from jaxshrink.noise.estimation._windows import (
    CELLS,
    Patches,
    coefficients,
    cosines,
    detail_of,
    mean_of,
    opponent,
    quantile,
    rank,
    skew_and_kurtosis,
)

_LOG_MEAN = -1.27  # of the square of a standard normal variable
_BLOCK = {1: 8, 2: 4, 3: 4}  # by the number of axes: the side of the smallest gap that counts


class Verdict(NamedTuple):
    is_correlated: Any
    is_noise: Any  # how far the proposal removes nothing else
    has_no_floor: Any  # how surely there is no white noise under the scene's spectrum


def accepted(evidence: Any) -> Any:
    """How far a proposal is taken. Removing a tenth of a scene is worse than leaving noise."""
    return ramp(evidence, 0.3, 1)


def check_spectrum(proposed: Proposal, patches: Patches, large: Patches, sigma: Any) -> Verdict:
    """`large` has windows that resolve tones, and `sigma` is the level of white noise."""
    xp, (proposal, log_odds, streaks) = namespace(patches), proposed
    tilt, filled = _tilt_at_the_top(patches), _fill_in_place(proposal, patches, sigma)
    has_no_lines = ramp(_fill_in_frequency(proposal, large, sigma), 0.3, 0.42)
    # A spectrum that levels off at its top is that of white noise, with a scene above it.
    is_correlated = xp.maximum(ramp(tilt, 0.1, 0.3), streaks)
    # Noise that a camera has interpolated falls steeply there, and is even. Clouds give 0.65.
    is_steep = ramp(tilt, 0.7, 1.2) * ramp(filled, 0.55, 0.7) * (patches.dims == 2)
    is_apart = xp.maximum(_lies_on_a_scene(large, is_steep), streaks)
    if patches.dims == 2 and len(patches.windows) == 3:
        is_apart = xp.maximum(is_apart, is_steep)  # In colour that tells it even on a blank wall.
        # A colour camera flattens some of its noise, and sharpens the rest.
        has_no_gaps = ramp(filled, 0.14, 0.2)
    else:
        skew, kurtosis = skew_and_kurtosis(detail_of(patches.windows, patches.dims), patches.axes)
        has_no_gaps = ramp(filled, *((0.35, 0.5) if patches.dims == 2 else (0.63, 0.9)))
        # Texture is much like grain. The less sure the network, the more evenly noise has to lie.
        has_no_gaps *= ramp(log_odds + 4 * (xp.minimum(filled, 1.25) - 1), 1.5, 3)
        # Peaks and spots have heavy tails.
        has_no_gaps *= ramp(quantile(kurtosis, patches.weights, 0.5).mean(), 2.5, 1.5)
        has_no_gaps *= has_many_values(kurtosis - skew**2, patches.weights).mean()
    # Sharp stars on a white floor tilt it by 0.5, and the detail of a clean photograph by more.
    has_no_floor = ramp(tilt, 0.55, 0.75) * has_no_lines * (patches.dims == 2)
    return Verdict(is_correlated, has_no_gaps * has_no_lines * is_apart, has_no_floor)


def is_clipped(patches: Patches, knots: Array) -> Any:
    """Clipping piles values up at an end of the range, with others just beside the pile.

    Counts pile up at 0 too, but the next value is a whole photon away, which is over 0.4 σ.
    """
    xp, x, found = namespace(patches), patches.windows, []
    sigma = xp.sqrt(xp.mean(xp.diff(x) ** 2, patches.axes) / 2)
    for distance in (x - knots[0, 0], knots[0, -1] - x):
        piled = ramp(distance / TIE, 1, 0.5)
        in_window = piled.mean(patches.axes) * patches.weights
        step = (abs(distance) + piled * xp.ptp(x)).min(patches.axes)
        is_no_count = ramp(mean_of(ratio(step, sigma), in_window, None), 0.4, 0.25)
        # Fewer than a pixel in a thousand shift no mean.
        found.append(is_no_count * ramp(ratio(in_window.sum(), patches.weights.sum()), 1e-3, 3e-3))
    return xp.maximum(*found)


def has_many_values(excess: Array, weights: Array) -> Any:
    """From the windows' kurtosis less their squared skew: 0 for Gaussian noise and for photons.

    It is -2 for two values in any proportion, as in print or dither, and -1.5 for a tone.
    """
    return ramp(quantile(excess, weights, 0.5), -0.55, -0.35)


def _tilt_at_the_top(patches: Patches) -> Any:
    """How far the log power surely differs between the highest cells, in the calmer windows."""
    xp, cells = namespace(patches), CELLS[patches.dims]
    is_top = cells.frequency.ravel() >= (0.5 if patches.dims == 1 else 0.65)

    def logs_of(windows: Array) -> Float[Array, "channels cells windows"]:
        logs = xp.log(cells.energies(windows, taper=True) + 1e-12) - cells.log_mean
        return logs.reshape(*logs.shape[:2], -1).swapaxes(1, 2)

    logs = logs_of(patches.windows)
    place = rank(logs[:, ~is_top].mean((0, 1)), patches.weights)
    calm, calmest = (patches.weights * ramp(place, end, end - 0.2) for end in (0.7, 0.3))
    if len(logs) == 3:  # Noise that the colours share is not white either.
        levels = xp.exp(mean_of(logs[:, is_top].mean(1), calm) / 2)
        logs = logs_of(opponent(patches.windows / levels.reshape(3, *[1] * (1 + patches.dims))))
    power, count = mean_of(logs[:, is_top], calm), xp.maximum(calm.sum() * patches.distinct, 1)
    # The taper ties neighbouring frequencies together, by 1.5 along each axis.
    error = xp.sqrt(1.5**patches.dims * cells.log_variance.ravel()[is_top] / count)
    tilt = (power - 1.5 * error).max() - (power + 1.5 * error).min()
    if patches.dims == 2:
        return tilt
    # Without a network's opinion, the calmest windows have to show that shape as well.
    shape, same = (x - x.mean() for x in (power, mean_of(logs[:, is_top], calmest)))
    return tilt * ramp(ratio(xp.sum(shape * same), xp.sum(shape**2)), 0.5, 0.75)


def _fill_in_place(proposal: Profile, patches: Patches, white_sigma: Any) -> Any:
    """The calmest blocks' share of the proposed noise. Peaks, bits and pores leave gaps."""
    xp, dims, side = namespace(patches), patches.dims, _BLOCK[patches.dims]
    parts = patches.windows.shape[-1] // side
    split = patches.windows.reshape(*patches.windows.shape[:2], *[parts, side] * dims)
    blocks = split.transpose(0, 1, *range(2, split.ndim, 2), *range(3, split.ndim, 2))
    blocks = blocks.reshape(len(split), -1, *[side] * dims)
    squares, expected = coefficients(opponent(blocks), dims) ** 2, _expected(proposal, blocks)
    counts = _beyond_white(expected, white_sigma) * (np.indices((side,) * dims).sum(0) > 0)
    over = (0, *patches.axes)
    freedom = xp.maximum(ratio(counts.sum(over) ** 2, (counts**2).sum(over)), 1)
    # The lowest tenth of a χ² variable over its mean, after Wilson and Hilferty.
    usual = (1 - 2 / (9 * freedom) - 1.28 * xp.sqrt(2 / (9 * freedom))) ** 3
    weights = patches.weights.repeat(parts**dims) * mean_of(counts, expected, over)
    return quantile(mean_of(squares / expected, counts, over) / usual, weights, 0.1)


def _fill_in_frequency(proposal: Profile, large: Patches, white_sigma: Any) -> Any:
    """The emptiest frequencies' share of it. Tones, fringes and lattices leave gaps."""
    xp, weights = namespace(large), large.weights.reshape(-1, *[1] * large.dims)
    squares = coefficients(opponent(large.windows), large.dims, taper=True) ** 2
    expected = _expected(proposal, large.windows, taper=True)
    fill = xp.exp(mean_of(xp.log(squares / expected + 1e-9), weights, 1) - _LOG_MEAN)
    power = mean_of(expected, weights, 1)
    counts = _beyond_white(power, white_sigma) * xp.sqrt(power)
    counts *= np.indices(power.shape[1:]).max(0) > 1  # A window's mean leaks into the first two.
    return quantile(fill.ravel(), counts.ravel(), 0.2)


def _lies_on_a_scene(large: Patches, is_steep: Any) -> Any:
    """A random texture is correlated noise in all but name. Alone, it is taken for the scene.

    Its coefficients are Gaussian, with a power that changes slowly from one frequency to the next.
    Any other scene has more energy than that explains.
    """
    xp, dims, side = namespace(large), large.dims, large.windows.shape[-1]
    squares = xp.moveaxis(coefficients(large.windows[0], dims, taper=True) ** 2, 0, -1)
    # In a volume's short windows, a wider mean would not follow a steep spectrum.
    nearby = 1.0 * (abs(np.subtract.outer(np.arange(side), np.arange(side))) <= 1 + (dims < 3))
    logs = mean_of(xp.log(squares + 1e-12), large.weights) - _LOG_MEAN
    explained = xp.exp(along_each_axis(nearby / nearby.sum(1, keepdims=True), logs, dims))
    index = np.indices(logs.shape).max(0)
    counted = index > 2
    shares = ratio(counted, xp.sum(explained * counted))
    excess = xp.sum(mean_of(squares, large.weights) * shares)
    # The steeper the spectrum, the fewer coefficients decide, and the more does chance.
    windows = xp.maximum(large.weights.sum() * large.distinct, 1)
    error = xp.sqrt(2 * xp.sum((explained * shares) ** 2) / windows)
    has_detail = ramp(excess - 2 * error, 1.06, 1.16)  # A steep spectrum alone gives up to 1.06.
    # A scene may also be smooth, so that the windows' means differ far more than noise makes them.
    low, next_up = (mean_of(logs, (index >= a) & (index < b), None) for a, b in [(3, 12), (12, 32)])
    means = large.windows[0].mean(large.axes)
    slow = mean_of((means - mean_of(means, large.weights)) ** 2, large.weights) * side**dims
    # So do those of a random walk or a cloud, but their spectrum is neither level nor steep.
    is_no_cloud = ramp(low - next_up, 0.65, 0.4) if dims == 1 else is_steep
    return xp.maximum(has_detail, is_no_cloud * ramp(slow / xp.exp(low), 10, 30))


def _beyond_white(power: Array, white_sigma: Any) -> Array:
    """How much a coefficient counts: by how far the proposal exceeds white noise in it."""
    return namespace(power).maximum(1 - ratio(white_sigma**2, power), 0.03) ** 2


def _expected(proposal: Profile, windows: Array, *, taper: bool = False) -> Array:
    """The variance of each coefficient of each window, if it held the proposed noise alone."""
    dims, side = proposal.dims, windows.shape[-1]
    count = side + proposal.kernels.shape[-1] // 2
    frequency = (np.arange(count) + 0.5) / (2 * count)
    waves = np.exp(2j * np.pi * np.outer(np.arange(side), frequency))
    responses = abs(cosines(side, taper=taper) @ waves) ** 2 / count
    by_frequency = along_each_axis(responses, proposal.spectrum(frequency), dims)
    levels = proposal.by_brightness(windows.mean(tuple(range(-dims, 0))))
    return by_frequency[:, None] * (levels**2).mean(0).reshape(-1, *[1] * dims) + 1e-12

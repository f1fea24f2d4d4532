"""The noise's spectrum from the differences between exposures of one scene."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Array

from jaxshrink._arrays import constant, namespace, ramp, ratio
from jaxshrink.noise._profile import Profile
from jaxshrink.noise.estimation._sigma import white_sigma
from jaxshrink.noise.estimation._windows import CELLS, Patches, mean_of, opponent, rank


class Differences(NamedTuple):
    profile: Profile
    white_sigma: Any
    white: Any  # from 0 to 1: how surely that σ says all there is to say
    trust: Any  # from 0 to 1: how surely the differences are noise, and not motion


def from_differences(single: Profile, pairs: list[tuple[Patches, Patches]]) -> Differences:
    """`single`, which one frame gave, with the spectrum that pairs of frames show.

    The sum of two frames is independent of their difference's noise. So the windows whose sum is
    flattest, where motion changes the least, can be chosen without biasing the result.
    """
    xp, cells, axes = namespace(single, pairs), CELLS[single.dims], pairs[0][0].axes
    first, second = (xp.concatenate([pair[k].windows for pair in pairs], 1) for k in (0, 1))
    weights = xp.concatenate([a.weights * b.weights for a, b in pairs])
    weights *= (first != second).any((0, *axes))
    levels = single.by_brightness((first + second).mean(axes) / 2)
    levels *= xp.concatenate([single.at(a.places) for a, _ in pairs], 1)

    def log_cells(x: Array) -> Array:
        """As (channels, cells, windows), where noise as strong as `single` has 0."""
        even = opponent(ratio(x, 2**0.5 * xp.expand_dims(levels, axes)))
        logs = xp.log(cells.energies(even) + 1e-4) - cells.log_mean
        return logs.reshape(*levels.shape, -1).swapaxes(1, 2)

    change, scene = log_cells(first - second), log_cells(first + second)
    is_low, variance = cells.frequency.ravel() < 0.3, cells.log_variance.reshape(-1, 1)
    place = rank(scene[0, is_low].mean(0), weights)
    calm, busy = weights * ramp(place, 0.55, 0.45), weights * ramp(place, 0.75, 0.85)
    log_power, middling = mean_of(change, calm), weights - calm - busy

    # Noise alone scatters about its spectrum by 1, whatever its level in each window.
    rest = change[0] - log_power[0, :, None]
    level = mean_of(rest, 1 / variance, 0)
    scatter = mean_of((rest - level)[is_low] ** 2 / variance[is_low], calm).mean()
    is_one_scene = ramp(
        mean_of(scene - change, busy)[0, cells.frequency.ravel() < 0.2].mean(), 0.3, 0.5
    )
    # What moves changes the more, the more detail it has.
    rises = [mean_of(x, middling) - mean_of(x, calm) for x in (change[0, is_low], scene[0, is_low])]
    is_still = ramp(rises[0].mean() - 0.2 * rises[1].mean(), 0.08, 0.02)
    trust = is_one_scene * is_still * ramp(scatter, 1.85, 1.55) * ramp(weights.sum(), 16, 32)

    kernels = cells.kernels(log_power.reshape(-1, *cells.sizes.shape))
    # The mean of a logarithm is below the logarithm of the mean, where the level scatters.
    kernels *= xp.exp(xp.maximum(mean_of(level**2, calm) - 2 / cells.sizes.sum(), 0) / 4)
    profile = Profile.of(single.sigma, kernels, single.curves, single.field)

    # It is white if the spectrum is flat within 5 errors and 15 %, and the level within an eighth.
    overall = mean_of(log_power, 1 / variance.T, None)
    doubt = 0.15 + 5 * xp.sqrt(variance.T / xp.maximum(calm.sum(), 1))
    is_flat = ramp((abs(log_power - overall) / doubt).max(), 1.2, 0.8)
    departure = xp.log(ratio(levels, mean_of(levels, calm, None)) + 1e-3)
    is_even = ramp(xp.sqrt(mean_of((departure + level / 2) ** 2, calm)).max(), 0.18, 0.1)
    # Slopes add to a difference's variance if the scene moves, and not to its upper frequencies.
    unit = single.sigma.max()
    upper = cells.energies(ratio(first - second, unit))[..., cells.frequency >= 0.25].mean((0, 2))
    return Differences(profile, unit * xp.sqrt(mean_of(upper, calm) / 2), is_flat * is_even, trust)


def changing_share(frame: Sequence[Any], neighbours: Sequence[Sequence[Any]]) -> Any:
    """The share of a frame's apparent noise level that its neighbours do not repeat.

    Each is an image with its valid pixels. Motion adds to a difference, so this errs towards 1.
    """
    (image, valid), xp, shares = frame, namespace(frame), []
    level = white_sigma(image, valid)
    for other, known in neighbours:
        change = white_sigma(image - other, None if valid is None else valid & known)
        shares.append(ratio(change, xp.hypot(level, white_sigma(other, known))))
    share = constant(xp.stack(shares).max())
    # Copies of a frame prove nothing, and chance moves the share by up to a tenth.
    return 1 - ramp(share, 0.05, 0.1) * ramp(share, 0.9, 0)

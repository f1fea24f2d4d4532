"""A proposal for the noise's spectrum: a network's, or the floor that the quietest windows show."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import along, blend, namespace, ramp, ratio, unless_unused
from jaxshrink.noise._profile import Profile, along_curve
from jaxshrink.noise.estimation._network import Networks, features_of, noise_seen
from jaxshrink.noise.estimation._windows import CELLS, Patches, mean_of, opponent, rank

# By the number of axes, the lowest frequency at which noise is told from the scene in this way.
# A picture's own texture is even enough to pass for noise below that.
_LOWEST = {1: 0.03, 2: 0.4, 3: 0.25}


class Proposal(NamedTuple):
    profile: Profile
    log_odds: Any  # against white noise of one level
    streaks: Any  # from 0 to 1: how surely a scanner has left streaks


def propose(networks: Networks, patches: Patches, plain: Profile) -> Proposal:
    """`plain` is white noise, and gives the knots."""
    xp, cells = namespace(patches), CELLS[patches.dims]
    if patches.dims != 2:  # No network has a say here, so the checks decide alone.
        kernels = cells.kernels(_floor_of_spectrum(patches))
        profile = Profile.of(1 + 0 * plain.sigma, kernels, plain.curves, plain.field)
        return Proposal(profile, np.float32(10), np.float32(0))
    features = features_of(patches, plain.curves.knots)
    sigma, log_power, curves, log_odds = noise_seen(networks, features)

    # The network misses streaks, so they are measured. Their ridge is narrower than a cell, and
    # its peak about 1.3 times as high.
    def missed() -> Array:
        levels = sigma[:, None] * along_curve(*curves[:2], patches.windows.mean(patches.axes))
        evened = patches._replace(windows=ratio(patches.windows, levels[..., None, None]))
        return xp.maximum(_floor_of_spectrum(evened) - log_power, 0)

    streaks = _has_streaks(patches)
    kernels = cells.kernels(
        log_power + 1.3 * streaks * unless_unused(streaks > 0, missed, 0 * log_power)
    )
    return Proposal(
        Profile.of(sigma, kernels, curves, plain.field), log_odds + 4 * streaks, streaks
    )


def _has_streaks(patches: Patches) -> Any:
    """A scanner's streaks make a narrow ridge in an image's spectrum, which hardly falls off.

    No texture is so level from a quarter to two thirds of the highest frequency, and so steady.
    """
    xp, cells = namespace(patches), CELLS[2]
    logs = xp.log(cells.energies(patches.windows).mean(0) + 1e-12) - cells.log_mean
    logs = xp.stack([logs, logs.mT])[:, :, 2:4]  # for rows and columns, at those frequencies
    ridges = xp.moveaxis(logs[..., 0] - logs[..., 2:].mean(-1), 1, -1)
    heights = mean_of(ridges, patches.weights)
    scatter = mean_of((ridges - heights[..., None]) ** 2, patches.weights)
    by_chance = cells.log_variance[2:4, 0] + cells.log_variance[2:4, 2:].sum(-1) / 9
    is_steady = ramp((scatter / by_chance).mean(1), 1.45, 1.3)
    heights -= xp.maximum(heights[::-1], 0)  # A lattice or a fabric has ridges along both axes.
    is_level = ramp(abs(heights[:, 0] - heights[:, 1]), 0.3, 0.2)
    return (ramp(heights.min(1), 0.4, 0.55) * is_steady * is_level).max()


def _floor_of_spectrum(patches: Patches) -> Float[Array, "channels ..."]:
    """The log power in each cell, for each opponent channel."""
    xp, cells = namespace(patches), CELLS[patches.dims]
    energies = cells.energies(opponent(patches.windows), taper=patches.dims == 1)
    logs = xp.moveaxis(xp.log(energies + 1e-12) - cells.log_mean, 1, -1)
    # The lowest cell tells how much of the scene a window holds, and is unrelated to the others.
    place = rank(logs[0][(0,) * patches.dims], patches.weights)
    quiet = patches.weights * ramp(place, 0.4, 0.27)  # a third of them
    busy = patches.weights * ramp(place, 0.73, 0.6) - quiet  # the next third
    floor = mean_of(logs, quiet)
    # Noise is as strong in the busy windows as in the quiet ones. A cell that is not gets no more
    # than the cells above it have.
    error = xp.sqrt(2 * cells.log_variance / xp.maximum(quiet.sum() * patches.distinct, 1))
    is_steady = ramp(abs(mean_of(logs, busy) - floor) - 2 * error, 0.4, 0.1)
    is_steady *= cells.frequency >= _LOWEST[patches.dims]
    log_power = floor
    for _ in cells.edges[2:]:
        above = functools.reduce(xp.maximum, [_next(log_power, axis) for axis in patches.axes])
        log_power = blend(xp.minimum(floor, above), floor, is_steady)
    return log_power


def _next(x: Any, axis: int) -> Any:
    return namespace(x).concatenate([along(x, axis, 1, None), along(x, axis, -1, None)], axis)

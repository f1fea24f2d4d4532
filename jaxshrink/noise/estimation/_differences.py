"""The noise's spectrum from the differences between exposures of one scene."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink.noise._profile import Profile, along_curve
from jaxshrink.noise.estimation._check import LOG_MEAN, LOG_VARIANCE
from jaxshrink.noise.estimation._features import GROUPS, cell_energies, opponent
from jaxshrink.noise.estimation._network import kernels_for
from jaxshrink.noise.estimation._regions import find_regions
from jaxshrink.noise.estimation._sampling import Sample, mean_of, quantiles

_MOST_SCATTER, _FEWEST_WINDOWS = 1.3, 24


class Differences(NamedTuple):
    profile: Profile
    white_sigma: Any
    is_white: Any
    is_trusted: Any  # whether the differences are noise, and not motion


@jax.jit
def from_differences(single: Profile, pairs: list[tuple[Sample, Sample]]) -> Differences:
    """`single`, which one frame gave, with the spectrum that pairs of frames show.

    The sum of two frames is independent of their difference's noise. So the windows whose sum is
    flattest, where motion changes the least, can be chosen without biasing the result.
    """
    pairs = jax.lax.stop_gradient(pairs)
    first, second = (jnp.concatenate([pair[k].windows for pair in pairs], 1) for k in (0, 1))
    usable = jnp.concatenate([_usable(a) & _usable(b) for a, b in pairs])
    usable &= (first != second).any((0, 2, 3))
    knots, curve, _ = single.curves
    by_brightness = along_curve(knots, curve, (first + second).mean((2, 3)) / 2)
    sigmas = single.sigma[:, None] * by_brightness
    unit = jnp.where(sigmas > 0, 2**0.5 * sigmas, jnp.inf)[..., None, None]

    def log_cells(x: Array) -> Array:
        energies = cell_energies(opponent(x / unit)).swapaxes(0, 1)
        return jnp.log(energies + 1e-4).reshape(len(usable), -1, GROUPS, GROUPS) - LOG_MEAN.astype(
            x.dtype
        )

    change, scene = log_cells(first - second), log_cells(first + second)
    activity = scene[:, 0, :3, :3].mean((1, 2))
    calm_below, busy_above = quantiles(activity, usable, [0.5, 0.8])
    calm, busy = usable & (activity <= calm_below), usable & (activity >= busy_above)
    log_power = mean_of(change, calm)

    weights = jnp.asarray(1 / LOG_VARIANCE, change.dtype)
    rest = (change - log_power)[:, 0]
    level = jnp.sum(weights * rest, (1, 2), keepdims=True) / weights.sum()
    scatter = mean_of(weights * (rest - level) ** 2, calm)[:3, :3].mean()
    is_one_scene = mean_of(scene - change, busy)[0, :2, :2].mean() > np.log(1.5)
    # What moves changes the more, the more detail it has.
    middling = usable & ~calm & ~busy
    rise = [
        mean_of(x[:, 0, :3, :3].mean((1, 2)), w) for x in (change, scene) for w in (calm, middling)
    ]
    is_still = rise[1] - rise[0] < 0.05 + 0.2 * (rise[3] - rise[2])
    is_trusted = (
        is_one_scene & is_still & (scatter < _MOST_SCATTER**2) & (usable.sum() >= _FEWEST_WINDOWS)
    )

    kernels = kernels_for(log_power.astype(single.kernels.dtype))
    norm = jnp.sqrt(jnp.sum(kernels**2) / len(kernels))
    # The mean of a logarithm is below the logarithm of the mean, where the level scatters.
    factor = norm * jnp.exp(jnp.maximum(mean_of(level**2, calm).sum() - 2 / 255, 0) / 4)
    curves = single.curves._replace(bias=single.curves.bias / factor)
    profile = Profile(factor * single.sigma, kernels / norm, curves)

    overall = jnp.sum(weights * log_power) / (weights.sum() * len(log_power))
    doubt = 0.15 + 5 * jnp.sqrt(LOG_VARIANCE / jnp.maximum(calm.sum(), 1))
    variances = jnp.square(first - second).mean((0, 2, 3)) / 2
    log_variances = jnp.log(variances + 1e-30)
    spread = mean_of((log_variances - mean_of(log_variances, calm)) ** 2, calm)
    is_flat = jnp.all(abs(log_power - overall) < doubt) & (spread < 0.13**2)
    is_white = is_flat & (single.sigma.max() <= 1.2 * single.sigma.min())
    # Slopes add to a difference's variance if the scene moves, and not to its upper frequencies.
    upper = cell_energies(first - second).reshape(len(first), -1, GROUPS, GROUPS)[..., 2:, 2:]
    white_sigma = jnp.sqrt(mean_of(upper.mean((0, 2, 3)), calm) / 2)
    return Differences(profile, white_sigma, is_white, is_trusted)


def _usable(sample: Sample) -> Array:
    complete = True if sample.valid is None else sample.valid.all((0, 2, 3))
    return find_regions(sample).informative & complete

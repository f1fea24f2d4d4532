"""Adding other exposures to a frame, wherever they show the same as it does."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import AnyArray, pad_last
from jaxshrink.noise import HALO, Curves, Description
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._per_tile import to_opponent

# By the number of axes, the sides of the windows over which two frames are compared.
_SIDES = {1: (7, 31, 127), 2: (3, 7, 15), 3: (3, 5, 7)}
# A frame's weight falls from 1 to 0 between these multiples of what noise alone gives: for the
# square of the difference's mean, and in standard deviations for the mean of its square.
_MEAN_LIMITS, _ENERGY_LIMITS = (3.0, 6.0), (4.0, 8.0)


class Frame(NamedTuple):
    """The arrays of a `Description` that differ from frame to frame."""

    image: AnyArray
    sigma: AnyArray
    valid: AnyArray | None

    @classmethod
    def of(cls, described: Description) -> "Frame":
        return cls(described.image, described.sigma, described.valid)


class Others(NamedTuple):
    """Sums over the other frames. A frame as noisy as the one in hand has a weight of up to 1."""

    weight: Array
    change: Array  # their weighted differences from it


def no_others(frame: Frame, dtype: np.dtype) -> Others:
    zeros = np.zeros(frame.image.shape, dtype)
    return Others(*jax.device_put((zeros, zeros)))


@tuned_jit()
def with_other(
    sums: Others,
    own: Frame,
    other: Frame,
    strength: AnyArray,
    correlation: Array | None,
    curves: Curves | None,
) -> Others:
    dtype, dims = sums.change.dtype, own.image.ndim - 1
    change = other.image.astype(dtype) - own.image.astype(dtype)
    both = functools.reduce(
        jnp.logical_and, [v for v in (own.valid, other.valid) if v is not None], True
    )
    change = jnp.where(both, change, 0)
    sigma = strength * jnp.hypot(own.sigma, other.sigma)
    if curves is not None:
        sigma *= curves.sigma_map(pad_last(own.image.astype(dtype), [(HALO, HALO)] * dims, "edge"))
    sigma = jax.lax.stop_gradient(jnp.where(sigma > 0, sigma, jnp.inf))

    def normalised(x: Array) -> Array:
        return to_opponent(jax.lax.stop_gradient(x) / sigma).clip(-1e3, 1e3)

    def squared_mean(z: Array, side: int) -> Array:
        """Around each pixel, and 1 on average for noise alone."""
        variance = _variance_of_mean(correlation, side, dims)
        return _local_mean(_local_mean(z, side) ** 2 / variance, side).max(0)

    # A change of brightness over a wide area is taken off, and the frame still counts.
    wide = 2 * _SIDES[dims][-1] + 1
    change -= (1 - _falling(squared_mean(normalised(change), wide), 2, 4)) * _local_mean(
        change, wide
    )

    z = normalised(change)
    weights = [_falling(squared_mean(z, side), *_MEAN_LIMITS) for side in _SIDES[dims]]
    power = 1 if correlation is None else correlation[:, *_centre(correlation)].mean()
    for side in _SIDES[dims][1:]:
        energy = _local_mean(jnp.mean(z**2, 0, keepdims=True), side)[0] / power
        weights.append(
            _falling((energy - 1) / _spread_of_energy(correlation, side, z), *_ENERGY_LIMITS)
        )
    # A copy of the frame brings no new noise to average.
    weights.append(
        _local_mean((z != 0).any(0, keepdims=True).astype(dtype), _SIDES[dims][-1])[0] > 0
    )
    precision = jnp.where(
        other.sigma > 0, (own.sigma / jnp.where(other.sigma > 0, other.sigma, 1)) ** 2, 0
    )
    weight = (both * precision * functools.reduce(jnp.minimum, weights)).astype(dtype)
    return Others(sums.weight + weight, sums.change + weight * change)


@tuned_jit()
def merged(own: AnyArray, alone: AnyArray, others: Others) -> tuple[Array, Array, Array]:
    """The frames' mean, how many frames its noise is that of, and how far to trust it.

    Where fewer frames agree than is usual, `alone`, the frame denoised on its own, makes up the
    rest. The mean is then nowhere noisier than usual, and any method can take it.
    """
    weight = jax.lax.stop_gradient(others.weight)
    usual = jnp.sum(weight**2) / jnp.maximum(weight.sum(), 1e-6)
    lacking = jnp.maximum(usual - weight, 0)
    mean = own + (others.change + lacking * (alone - own)) / (1 + weight + lacking)
    trust = jnp.clip(2 * weight / jnp.maximum(usual, 1), 0, 1)
    return mean, 1 + usual, trust


def _falling(x: Array, start: float, stop: float) -> Array:
    return jnp.clip((stop - x) / (stop - start), 0, 1)


def _local_mean(x: Array, side: int) -> Array:
    """Of (channels, *spatial). Beyond the borders it counts zeros, which leaves noise no louder."""
    for axis in range(1, x.ndim):
        window = [side if k == axis else 1 for k in range(x.ndim)]
        x = jax.lax.reduce_window(x, 0.0, jax.lax.add, window, [1] * x.ndim, "SAME") / side
    return x


def _centre(correlation: Array) -> list[int]:
    return [n // 2 for n in correlation.shape[1:]]


def _overlaps(correlation: Array, side: int) -> np.ndarray:
    """For each lag, the share of a window that its shifted copy covers."""
    lags = [np.arange(n) - n // 2 for n in correlation.shape[1:]]
    return functools.reduce(np.multiply.outer, [np.maximum(1 - abs(x) / side, 0) for x in lags])


def _variance_of_mean(correlation: Array | None, side: int, dims: int) -> Array | float:
    if correlation is None:
        return 1 / side**dims
    axes = tuple(range(1, dims + 1))
    total = jnp.sum(correlation * _overlaps(correlation, side), axes, keepdims=True)
    return jnp.maximum(total, 1e-3) / side**dims


def _spread_of_energy(correlation: Array | None, side: int, z: Array) -> Array | float:
    """The standard deviation of a window's mean square, as a share of its mean."""
    samples = len(z) * side ** (z.ndim - 1)
    if correlation is None:
        return (2 / samples) ** 0.5
    power = correlation[:, *_centre(correlation)].mean()
    alike = jnp.sum(correlation**2 * _overlaps(correlation, side)) / (len(z) * power**2)
    return jnp.sqrt(2 * alike / samples)

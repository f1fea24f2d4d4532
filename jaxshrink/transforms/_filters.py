"""A transform's analysis filters, measured from the transform itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import round_up


@functools.lru_cache(32)
def autocorrelations(transform: Any, lags: tuple[int, ...]) -> list[Float[np.ndarray, "bands ..."]]:
    """Per level, each band's filter correlated with itself, at odd numbers of centred lags."""
    axes, found = tuple(range(1, len(lags) + 1)), []
    for filters in _filters(transform):
        size = [n + lag for n, lag in zip(filters.shape[1:], lags, strict=True)]
        power = abs(np.fft.rfftn(filters.astype(float), size, axes)) ** 2
        circular = np.fft.irfftn(power, size, axes)
        centred_lags = [np.arange(lag) - lag // 2 for lag in lags]
        found.append(circular[np.ix_(np.arange(len(filters)), *centred_lags)])
    return found


def _filters(transform: Any) -> list[np.ndarray]:
    """A band's filter is the gradient of one of its coefficients, far from any border."""
    inner, dims = transform.on_tile(), transform.spatial_dims

    def central_coefficients(x: Array) -> list[Array]:
        return [
            jnp.stack([band[tuple(n // 2 for n in band.shape)] for band in bands])
            for bands in inner.analyse(x).details
        ]

    side = round_up(2 * transform.margin + 2, transform.period)
    probe = np.zeros((side,) * dims, np.float32)
    # Compiled ahead of time, so that it gives numbers also while a denoiser is being traced.
    program = jax.jit(jax.jacrev(central_coefficients)).lower(probe).compile()
    return jax.device_get(program(probe))

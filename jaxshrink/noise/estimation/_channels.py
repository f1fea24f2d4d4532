"""The level of white noise in each of several channels, with the help of the others."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import blend, constant, map_in_turn, matmul, namespace, ramp, ratio
from jaxshrink._linalg import eigh
from jaxshrink.noise.estimation._sigma import white_sigma
from jaxshrink.noise.estimation._windows import coefficients, sample_patches

_SIDES = {1: 64, 2: 16, 3: 8}  # of a window, by the number of axes
_SAMPLES = 2**15  # So many of each channel give a correlation to within 0.006.


def spectra_of(
    image: Any, valid: Any
) -> tuple[Float[Array, "channels windows bands"], np.ndarray, Any]:
    """Windows' cosine transforms, each band's frequency from 0 to 1, and `Patches.distinct`.

    The first band is a window's mean, less that of all windows.
    """
    dims = image.ndim - 1
    side = min(_SIDES[dims], *image.shape[1:])
    samples = min(max(_SAMPLES, 16 * len(image)), 2 * image[0].size)
    patches = sample_patches(image, valid, side, max(samples // side**dims, 1))
    bands = coefficients(patches.windows, dims).reshape(*patches.windows.shape[:2], -1)
    frequency = np.linalg.norm(np.indices((side,) * dims) / side, axis=0).ravel() / dims**0.5
    means = patches.windows.mean(patches.axes)[..., None] * side ** (dims / 2)
    bands = namespace(bands).concatenate([means - means.mean(1, keepdims=True), bands[..., 1:]], -1)
    return bands, frequency, patches.distinct


def channel_sigmas(image: Any, valid: Any) -> Float[Array, " channels"]:
    """What the other channels cannot predict of a channel's finest detail is at most its noise."""
    xp, channels = namespace(image, valid), len(image)

    def alone(one: tuple[Any, Any]) -> Any:
        return white_sigma(*jax.tree.map(lambda x: x[None], one), is_quick=channels > 8)

    own = map_in_turn(alone, (image, valid), 8)
    bands, frequency, distinct = spectra_of(constant(image), valid)
    fine = ratio(bands[..., frequency >= 0.4], constant(own)[:, None, None]).reshape(channels, -1)
    if not fine.size:
        return own
    samples = fine.shape[1] * distinct
    values, vectors = eigh(matmul(fine, fine.T) / fine.shape[1])
    unexplained = 1 / matmul(vectors**2, 1 / xp.maximum(values, 1e-7 * values.max() + 1e-30))
    # Fitting uses up one sample for each channel, and needs twice as many to be trusted.
    share = xp.sqrt(unexplained / xp.maximum(1 - channels / samples, 0.1))
    is_trusted = ramp(samples / channels, 2, 4) * ramp(share, 0.003, 0.01)  # A copy explains all.
    return own * blend(1, xp.minimum(share, 1), is_trusted).astype(own.dtype)

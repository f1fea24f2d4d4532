"""Offsets that a sensor adds to whole rows or columns."""

from typing import Any

import jax
import numpy as np

from jaxshrink._arrays import namespace, working_dtype

# How many rows, and how many pixels of each, tell whether there are offsets.
_ROWS, _PIXELS = 256, 96
_LEAST_SIDE = 48
# What varies over more rows than about this many is the scene's.
_SMOOTHING = 5.0
_MEDIAN_SIZE = 0.6745  # of a standard normal variable


def stripe_sigmas(image: Any) -> Any:
    """The σ of the rows' and of the columns' offsets, as (2, channels). It is 0 without any."""
    xp = namespace(image)
    if min(image.shape[1:]) < _LEAST_SIDE:
        return xp.zeros((2, len(image)), working_dtype(image.dtype))
    return xp.stack([_row_sigma(image), _row_sigma(image.swapaxes(1, 2))])


def without_stripes(image: Any, sigmas: Any) -> Any:
    """A host image that has none is returned itself."""

    def corrected(image: Any) -> Any:
        rows, columns = (
            _row_offsets(image, sigmas[0]),
            _row_offsets(image.swapaxes(1, 2), sigmas[1]),
        )
        return image - rows[:, :, None] - columns[:, None, :]

    if namespace(image, sigmas) is np:
        return corrected(image) if sigmas.any() else image
    return jax.lax.cond(
        sigmas.any(), corrected, lambda x: x, image.astype(working_dtype(image.dtype))
    )


def _row_sigma(image: Any) -> Any:
    """Offsets are the same in both halves of a row, and unrelated from one row to the next."""
    xp, first = namespace(image), max(image.shape[1] - _ROWS, 0) // 2
    steps = _steps(image[:, first : first + _ROWS], _PIXELS)
    left, right = map(_robust_mean, xp.array_split(steps, 2, -1))
    shared, unshared = _variance(left + right) / 4, _variance(left - right) / 4
    is_shared = shared > (2 + 16 / steps.shape[1] ** 0.5) * unshared
    # Differencing white noise's steps once more triples their variance.
    is_white = _variance(xp.diff(left + right)) / 4 > 2 * shared
    is_visible = shared > 0.02 * xp.mean(xp.minimum(steps**2, 400 * shared[:, None, None]), (1, 2))
    return xp.sqrt(xp.where(is_shared & is_white & is_visible, (shared - unshared) / 2, 0))


def _row_offsets(image: Any, sigma: Any) -> Any:
    xp = namespace(image, sigma)
    steps = _robust_mean(_steps(image, 512))
    # A step that offsets cannot explain is an edge of the scene.
    steps = xp.where(abs(steps) < 5 * sigma[:, None], steps, 0)
    profile = xp.cumsum(xp.pad(steps, [(0, 0), (1, 0)]), 1)
    reach, rows = round(3 * _SMOOTHING), profile.shape[1]
    weights = np.exp(-((np.arange(-reach, reach + 1) / _SMOOTHING) ** 2) / 2)
    padded = xp.pad(profile, [(0, 0), (reach, reach)], "symmetric")
    shares = (weights / weights.sum()).tolist()
    return profile - sum(share * padded[:, k : k + rows] for k, share in enumerate(shares))


def _steps(image: Any, most: int) -> Any:
    """From each row to the next, at up to `most` columns."""
    x = image[:, :, :: -(-image.shape[2] // most)].astype(working_dtype(image.dtype))
    x = x if isinstance(x, np.ndarray) else jax.lax.stop_gradient(x)
    return x[:, 1:] - x[:, :-1]


def _robust_mean(x: Any) -> Any:
    """Of the middle half of the values along the last axis."""
    quarter = x.shape[-1] // 4
    return namespace(x).sort(x, -1)[..., quarter : x.shape[-1] - quarter].mean(-1)


def _variance(x: Any) -> Any:
    return (namespace(x).median(abs(x), -1) / _MEDIAN_SIZE) ** 2

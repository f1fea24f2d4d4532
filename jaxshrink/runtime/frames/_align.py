"""Following the drift between two exposures. Arrays are (channels, *spatial)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import along, materialise, middle, pad_last, trim
from jaxshrink._linalg import solve_positive
from jaxshrink.runtime.frames._bands import split
from jaxshrink.transforms import fold

# For speed, the shift is found on this many samples in the middle, up to this share of their side.
_SAMPLES, _MOST_SHIFT = 256**2, 1 / 8
# A shift must raise the correlation by this much, which neither chance nor a repeated pattern does.
_LEAST_GAIN = 0.1
_STEPS = 3  # of Gauss and Newton, which is enough from within a sample or two
_DAMPING = 10  # A scene whose squared slopes add up to less shows no shift, and gets none.
# A shift that changes the scene by less than this mean square, over σ², is left in: it is below
# what a denoiser resolves, and averages out a scanning microscope's jitter.
_HARMLESS = 0.012
_LOBES = 4  # of Lanczos's kernel. With so many it leaves the noise's spectrum nearly as it is.


def drift(own: Array, denoised: Array, other: Array) -> Array:
    """Where in `other` the scene is that `own` has at the origin. Each is one channel, over σ."""
    dims = own.ndim - 1
    parts = middle(jnp.concatenate([own, denoised, other]), round(_SAMPLES ** (1 / dims)), dims)
    # The two finest octaves are mostly noise, and the last band follows the lighting.
    own, denoised, other = split(parts)[2:-1].sum(0)[:, None]
    padded = pad_last(denoised, [(1, 1)] * dims, "edge")
    steps = [jnp.roll(padded, -1, k) - jnp.roll(padded, 1, k) for k in range(1, dims + 1)]
    slopes = trim(jnp.stack(steps), 1, dims).reshape(dims, -1) / 2

    def refined(shift: Array, _: None) -> tuple[Array, None]:
        moved, inside = shifted(other, jnp.ones(other.shape, bool), shift)
        change = (moved - own).ravel()
        # Cauchy's weights let the background outvote an object that moves or flashes.
        weighted = slopes * inside.ravel() / (1 + change**2 / (4 * jnp.mean(change**2) + 1e-12))
        curvature = jnp.sum(weighted[:, None] * slopes, -1)
        damped = curvature + (_DAMPING + 1e-3 * curvature) * np.eye(dims, dtype=own.dtype)
        return shift - solve_positive(damped, jnp.sum(weighted * change, -1)).clip(-1, 1), None

    start = _whole_shift(denoised[0], other[0]).astype(own.dtype)
    shift = jax.lax.scan(refined, start, length=_STEPS)[0]
    effect = jnp.mean(jnp.sum(shift[:, None] * slopes, 0) ** 2)
    return shift * jnp.clip(effect / _HARMLESS - 1, 0, 1)


def _whole_shift(own: Array, other: Array) -> Array:
    a, b = jnp.tanh(own), jnp.tanh(other)  # One bright object must not outvote the background.
    reach = np.array([int(n * _MOST_SHIFT) for n in a.shape])
    size = (a.shape + reach).tolist()
    sums = jnp.fft.irfftn(jnp.fft.rfftn(b, size) * jnp.fft.rfftn(a, size).conj(), size)
    lags = [np.arange(-r, r + 1) for r in reach]
    overlaps = [n - abs(lag) for n, lag in zip(a.shape, lags, strict=True)]
    scores = sums[np.ix_(*lags)] / functools.reduce(np.multiply.outer, overlaps)
    scores = scores.at[*reach].add(_LEAST_GAIN * jnp.sqrt(jnp.mean(a**2) * jnp.mean(b**2)) + 1e-12)
    return jnp.stack(jnp.unravel_index(jnp.argmax(scores), scores.shape)) - reach


def shifted(x: Array, valid: Array, shift: Array) -> tuple[Array, Array]:
    """`x` moved back by `shift`, and where it then has valid samples."""
    for axis, size in enumerate(x.shape[1:], 1):
        by, places = shift[axis - 1], jnp.arange(size)
        distances = jnp.arange(1 - _LOBES, _LOBES + 1) - by % 1
        kernel = jnp.sinc(distances) * jnp.sinc(distances / _LOBES)
        sources = jnp.arange(1 - _LOBES, size + _LOBES) + jnp.floor(by).astype(int)
        wide = materialise(jnp.take(x, fold(sources, size, "mirror"), axis, mode="clip"))
        parts = [w * along(wide, axis, k, k + size) for k, w in enumerate(kernel / kernel.sum())]
        x = materialise(sum(parts))
        nearest = places + jnp.round(by).astype(int)
        valid = jnp.take(valid, jnp.where(nearest < 0, size, nearest), axis, fill_value=False)
    return x, valid

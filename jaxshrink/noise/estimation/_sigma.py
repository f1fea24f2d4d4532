"""The noise's σ, from the high-frequency DCT energy of an image's flattest windows.

For white noise a window's low and high frequencies are independent, so choosing windows by
the former does not bias the latter.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshrink._arrays import (
    EXACT,
    along,
    blend,
    constant,
    matmul,
    namespace,
    ramp,
    ratio,
    safe_sqrt,
    to_host_like,
)
from jaxshrink.noise.estimation._regions import TIE
from jaxshrink.noise.estimation._windows import Sample, coefficients, mean_of, sample_windows
from jaxshrink.transforms import dct_matrix

# Even a busy photograph has this share of flat windows, and this many give σ to about 2 %.
_FLATTEST, _FEWEST = 0.05, 64
# The side of a window that resolves tones, in a signal, an image and a volume, and how many to use.
_TONE_SIDES, _TONE_WINDOWS = (256, 32, 12), 16


class Energies(NamedTuple):
    """Per window, in units of the image's `span` above its least value."""

    mean: Float[Array, " windows"]
    low: Float[Array, " windows"]
    high: Float[Array, " windows"]
    usable: Bool[Array, " windows"]
    span: Float[Array, ""]
    patched: Any  # whether windows with missing pixels had to be used


def energies(sample: Sample, *, clipped_below: bool = True) -> Energies:
    span = jax.lax.stop_gradient(jnp.where(sample.high > sample.low, sample.high - sample.low, 1))
    flat = ((sample.windows - sample.low) / span).reshape(len(sample.windows), -1)
    usable, present, patched = _unsaturated(sample, clipped_below), jnp.ones(()), jnp.array(False)
    if sample.valid is not None:
        # A missing pixel takes the value of a smooth surface through the others, and so brings
        # neither noise nor an edge.
        valid = sample.valid.reshape(flat.shape)
        present = jnp.maximum(valid.mean(1, keepdims=True, dtype=flat.dtype), 1e-3)
        flat = jnp.where(valid, flat, (flat * valid).mean(1, keepdims=True) / present)
        smooth = functools.reduce(
            np.kron, [dct_matrix(n)[: -(-n // 4)] for n in sample.windows.shape[1:]]
        )
        for _ in range(3):
            flat = jnp.where(valid, flat, matmul(flat, (smooth.T @ smooth).astype(flat.dtype)))
        complete = usable & valid.all(1)
        patched = complete.sum() < jnp.minimum(16 * _FEWEST, usable.sum() / 4)
        usable = jnp.where(patched, usable & (present[:, 0] > 0.2), complete)

    basis, averages = (m.astype(flat.dtype) for m in _two_bands(sample.windows.shape[1:]))
    squares = jnp.matmul(flat - flat[:, :1], basis.T, precision=EXACT) ** 2
    low, high = (jnp.matmul(squares, averages, precision=EXACT) / present.astype(flat.dtype)).T
    return Energies(flat.mean(1), low, high, usable, span, patched)


def _unsaturated(sample: Sample, clipped_below: bool) -> Bool[Array, " windows"]:
    """Saturation and constant borders hold less noise than the rest.

    They show as whole rows or columns of one value, and as the image's extreme values.
    """
    xp, windows = namespace(sample), sample.windows
    axes = tuple(range(1, windows.ndim))
    usable, tie = xp.arange(len(windows)) < sample.count, _tie(sample)
    for axis in axes:
        if windows.shape[axis] >= 4:
            steps = abs(windows - along(windows, axis, 0, 1))
            usable &= xp.any(steps > tie, axis).reshape(len(windows), -1).all(1)
    extreme = (windows >= sample.high - tie) | ((windows <= sample.low + tie) & clipped_below)
    unclipped = usable & ~extreme.any(axes)
    return xp.where(unclipped.sum() >= _FEWEST, unclipped, usable)


def _tie(sample: Sample) -> Array:
    """The difference below which two values count as equal."""
    windows = constant(sample.windows[:: -(-len(sample.windows) // 2**11)])
    contrast = namespace(sample).ptp(windows.reshape(len(windows), -1), axis=1)
    # A geometric mean that leans towards the larger values, so that neither a few stars nor a
    # background that is all but constant decide it.
    return TIE * mean_of(contrast**0.25, contrast**0.25) ** 4


def _two_bands(sides: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A flattened window's DCT, and the averages over its low and its high frequencies."""
    basis = functools.reduce(np.kron, map(dct_matrix, sides))
    along_each_axis = np.ix_(*[np.arange(side) / max(side - 1, 1) for side in sides])
    frequency = np.ravel(sum(along_each_axis)) / max(1, sum(side > 1 for side in sides))
    high = frequency > 0.5 + 1e-9
    bands = np.stack([(frequency > 0) & ~high, high], 1)
    return basis, bands / np.maximum(bands.sum(0), 1)


def flattest(score: Array, usable: Array, share: Any) -> Bool[Array, " windows"]:
    """The usable windows with the lowest scores, which are not negative."""
    xp = namespace(score, usable)
    score = constant(xp.where(usable, abs(score), np.inf))
    # Their bits are in the same order, and XLA sorts whole numbers several times as fast.
    score = score.view(f"i{score.dtype.itemsize}")
    wanted = xp.clip(xp.ceil(share * usable.sum()), _FEWEST, None).astype(np.int32)
    return usable & (score <= xp.sort(score)[xp.minimum(wanted, len(score)) - 1])


@jax.jit
def sigma_of(sample: Sample) -> Float[Array, ""]:
    e = energies(sample)
    # Patching ties the two bands together, so that a narrow choice would bias σ.
    chosen = flattest(e.low, e.usable, jnp.where(e.patched, 0.3, _FLATTEST))
    return e.span * safe_sqrt(jnp.sum(e.high * chosen) / jnp.maximum(chosen.sum(), 1))


def white_sigma(image: Any, valid: Any = None, *, is_quick: bool = False) -> Any:
    """The σ of white Gaussian noise in a (channels, *spatial) image. A quick one is good to 2 %."""
    sample = sample_windows(image, valid, lengths=(2**11, 2**11 if is_quick else 2**15))
    sigma = sigma_of(sample)  # JAX computes that while NumPy finds the bounds.
    bounds: list[Any] = []
    if min(image.shape[1:]) >= _TONE_SIDES[image.ndim - 2]:
        large = sample_windows(image, valid, _TONE_SIDES, (_TONE_WINDOWS,) * 2)
        bounds = (_bounds if namespace(sample) is np else jax.jit(_bounds))(sample, large)
    sigma = to_host_like(image, sigma)
    for bound in bounds:  # By chance, σ is up to 1.1 times a bound.
        sigma = blend(sigma, bound, ramp(ratio(sigma, bound), 1.15, 1.4)).astype(sigma.dtype)
    return sigma


def _bounds(sample: Sample, large: Sample) -> list[Any]:
    """A tone or a fine pattern is in every window, but it leaves gaps, and noise leaves none."""
    xp = namespace(sample)
    span, tie = xp.where(sample.high > sample.low, sample.high - sample.low, 1), _tie(sample)
    dims, side = large.windows.ndim - 1, large.windows.shape[-1]
    is_upper = np.indices((side,) * dims).max(0) >= side // 2
    by_frequency = coefficients(large.windows / span, dims, taper=True)[:, is_upper] ** 2
    corner = tuple(map(slice, {1: (4,), 2: (2, 2), 3: (1, 2, 2)}[dims]))

    def few(windows: Array) -> Array:
        """With the windows along the last axis, as NumPy is slow on short rows."""
        return xp.moveaxis(windows[:: -(-len(windows) // 2**13)], 0, -1).copy()

    windows = few(sample.windows)
    blocks = windows[corner].reshape(4, -1)
    by_place, spread = (blocks / span).var(0, ddof=1), xp.ptp(blocks, axis=0)
    counts = xp.ptp(windows.reshape(-1, len(spread)), axis=0) > tie
    to_an_end = xp.minimum(blocks - sample.low, sample.high - blocks).min(0)
    is_whole = _unsaturated(large, True)
    if sample.valid is not None and large.valid is not None:
        counts &= few(sample.valid)[corner].reshape(4, -1).all(0)
        is_whole &= large.valid.reshape(len(is_whole), -1).all(1)

    def lowest(squares: Array, usable: Array, share: float, usual: float) -> Array:
        """`usual` is the mean of that lowest share of χ², with one or three degrees of freedom."""
        return span * safe_sqrt(mean_of(squares, flattest(squares, usable, share)) / usual)

    return [
        lowest(by_frequency.ravel(), is_whole.repeat(is_upper.sum()), 0.5, 0.1427),
        lowest(by_place, counts & (spread > tie) & (to_an_end > tie), 0.1, 0.115),
        lowest(by_place, counts & (spread > 0) & (to_an_end > 0), 0.5, 0.407),  # between stars
    ]


def correlated_sigma(taps: np.ndarray, sample: Sample) -> Array:
    """For white noise through `taps`: from the DCT bands in which it best stands out."""
    sides = sample.windows.shape[1:]
    basis = functools.reduce(np.kron, map(dct_matrix, sides))
    size = np.add(sides, taps.shape).tolist()
    axes = tuple(range(1, len(sides) + 1))
    responses = np.fft.fftn(basis.reshape(-1, *sides), size, axes)
    spectrum = np.fft.fftn(taps[None], size, axes)
    variance = np.mean(abs(responses * spectrum) ** 2, axes)
    # An image's own energy falls with about the square of the frequency.
    frequency2 = np.sum(np.indices(sides) ** 2, 0).ravel()
    best = np.argsort(variance * frequency2)[-max(1, len(basis) // 16) :]
    filters = (basis[best] / np.sqrt(variance[best, None] + 1e-12)).astype(sample.windows.dtype)

    flat = sample.windows.reshape(len(sample.windows), -1)
    usable = (jnp.arange(len(flat)) < sample.count) & (flat != flat[:, :1]).any(1)
    if sample.valid is not None:
        complete = usable & sample.valid.reshape(flat.shape).all(1)
        usable = jnp.where(complete.sum() >= 64, complete, usable)
    sizes = abs(jnp.matmul(flat - flat[:, :1], filters.T, precision=EXACT))
    median = jnp.nanmedian(jnp.where(usable[:, None], jax.lax.stop_gradient(sizes), jnp.nan))
    return jnp.nan_to_num(median) / 0.6745  # The median of a standard normal's magnitude.

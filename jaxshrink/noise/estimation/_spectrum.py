"""The spectrum of a signal's or a volume's noise, from the floor of its quietest windows."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT, AnyArray, namespace, to_host_like
from jaxshrink.noise.estimation._sampling import (
    Sample,
    cut_windows,
    grid_counts,
    mean_of,
    quantiles,
)
from jaxshrink.transforms import dct_matrix

_MEDIAN_SQUARE = 0.4549  # of a standard normal variable
# By the number of axes: a window's side, how many there are, the edges of the bands along each
# axis, and the radius of the kernel that is fitted to their power.
_SIDE, _WINDOWS = {1: 256, 3: 8}, {1: 96, 3: 512}
_EDGES = {1: (4, 8, 16, 32, 64, 96, 128, 160, 192, 224, 256), 3: (0, 2, 4, 6, 8)}
_RADIUS = {1: 32, 3: 4}
_FEWEST_WINDOWS = 8
_OCTAVES = 4  # A signal's first bands are octaves.
_LEAST_CONTRAST = 0.5  # between two bands' log powers, for noise that is not white
# The mean logarithm of the mean square of this many standard normal variables.
_LOG_MEAN = {1: -1.27, 8: -0.13}


class Spectrum(NamedTuple):
    sigma: Any
    kernel: Any  # of norm 1: the noise is white noise through it, times σ
    is_correlated: Any


def estimate_spectrum(image: AnyArray, valid: AnyArray | None) -> Spectrum | None:
    """For a (channels, *spatial) signal or volume. None if it is too small to tell."""
    dims, side = image.ndim - 1, _SIDE[image.ndim - 1]
    if min(image.shape[1:]) < side or image.size < _FEWEST_WINDOWS * max(side**dims, 64 * dims**3):
        return None
    return to_host_like(image, _spectrum_of(_sample(image, valid, side)))


def floor_between_tones(image: AnyArray, valid: AnyArray | None) -> Any:
    """The σ of a signal's white noise, from the median of its upper frequencies."""
    side = min(_SIDE[1], 2 ** int(math.log2(image.shape[1])))
    return to_host_like(image, _upper_median(_sample(image, valid, side)))


def _sample(image: AnyArray, valid: AnyArray | None, side: int) -> Sample:
    dims = image.ndim - 1
    length = _WINDOWS[dims]
    places = [(n - side) // (side // 2) + 1 for n in image.shape[1:]]
    counts = grid_counts(places, max(1, length // len(image)))

    def windows_of(x: AnyArray) -> AnyArray:
        windows = cut_windows(x[:length], [side] * dims, counts).reshape(-1, *[side] * dims)
        return namespace(x).pad(windows, [(0, length - len(windows))] + [(0, 0)] * dims)

    return Sample.of(image, valid, windows_of, min(len(image), length) * math.prod(counts))


def _squared_coefficients(sample: Sample) -> tuple[Array, Array, Array]:
    """Of each window's DCT, in units of the image's span; that span; and the windows that count."""
    sample = jax.lax.stop_gradient(sample)
    span = jnp.where(sample.high > sample.low, sample.high - sample.low, 1)
    x = (sample.windows - sample.low) / span
    axes, side = tuple(range(1, x.ndim)), x.shape[-1]
    repeats = jnp.mean(x[..., 1:] == x[..., :-1], axes)
    usable = (jnp.arange(len(x)) < sample.count) & (repeats < 0.5)
    if sample.valid is not None:
        usable &= sample.valid.all(axes)
    basis = dct_matrix(side)
    if len(axes) == 1:  # Without a taper, a tone would leak into every band.
        taper = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
        basis = basis * taper / np.linalg.norm(basis * taper, axis=1, keepdims=True)
    return _along_each_axis(basis, x - x.mean(axes, keepdims=True), 1) ** 2, span, usable


@jax.jit
def _upper_median(sample: Sample) -> Array:
    squares, span, usable = _squared_coefficients(sample)
    upper = squares[:, squares.shape[1] // 2 :]
    counted = jnp.broadcast_to(usable[:, None], upper.shape)
    median = quantiles(upper.ravel(), counted.ravel(), [0.5])[0]
    return jnp.where(usable.any(), span * jnp.sqrt(median / _MEDIAN_SQUARE), jnp.inf)


@jax.jit
def _spectrum_of(sample: Sample) -> Spectrum:
    squares, span, usable = _squared_coefficients(sample)
    dims, edges = squares.ndim - 1, _EDGES[squares.ndim - 1]
    # The lowest frequencies tell how much of the signal a window holds, and nothing else.
    lowest = squares[:, *[slice(edges[1] if dims == 3 else edges[0])] * dims]
    activity = lowest.reshape(len(squares), -1).sum(1)
    first, second = quantiles(activity, usable, [0.35, 0.7])
    quiet, middling = (
        usable & (activity <= first),
        usable & (activity > first) & (activity <= second),
    )
    floors = _signal_floors if dims == 1 else _volume_floors
    log_power, is_correlated = floors(squares, quiet, middling)
    kernel = _kernel(log_power, edges, dims)
    norm = jnp.sqrt(jnp.sum(kernel**2))
    return Spectrum(span * norm, kernel / norm, is_correlated & (usable.sum() >= _FEWEST_WINDOWS))


def _signal_floors(squares: Array, quiet: Array, middling: Array) -> tuple[Array, Array]:
    """Each band's power, and whether it is that of correlated noise.

    A signal's own power goes on rising towards low frequencies, and that of filtered noise levels
    off. So the noise is read down to the strongest octave that is level with the one below.
    """
    count, edges = (quiet | middling).sum(), _EDGES[1]
    by_frequency = _mean_log(squares, quiet | middling) - _LOG_MEAN[1]
    bands = [by_frequency[start:stop] for start, stop in itertools.pairwise(edges)]
    log_power = jnp.stack(list(map(jnp.median, bands)))
    doubt = 2.2 / jnp.sqrt(jnp.maximum(count, 1))  # of one frequency's logarithm

    has_no_tone = jnp.stack([jnp.ptp(band) < 2 + 5 * doubt for band in bands[: _OCTAVES + 1]])
    is_level = abs(jnp.diff(log_power[: _OCTAVES + 1])) < 0.8
    is_level &= has_no_tone[1:] & has_no_tone[:-1]
    top = jnp.argmax(jnp.where(is_level, log_power[1 : _OCTAVES + 1], -jnp.inf)) + 1
    log_power = jnp.where(jnp.arange(len(bands)) < top, log_power[top], log_power)
    contrast = abs(log_power[top] - log_power[-2:].mean())
    is_clear = contrast > _LEAST_CONTRAST + 4 * doubt / jnp.sqrt(jnp.diff(jnp.array(edges))[top])
    return log_power, is_level.any() & is_clear


def _volume_floors(squares: Array, quiet: Array, middling: Array) -> tuple[Array, Array]:
    """As `_signal_floors`. Noise is as strong in the middling windows as in the quiet ones."""
    cells = squares.reshape(-1, 4, 2, 4, 2, 4, 2).mean((2, 4, 6))
    log_power, busier = (_mean_log(cells, windows) - _LOG_MEAN[8] for windows in (quiet, middling))
    is_steady = (busier < log_power + 0.15).at[0, 0, 0].set(False)
    doubt = 4 / jnp.sqrt(jnp.maximum(quiet.sum(), 1))
    is_strong = log_power > log_power[2:, 2:, 2:].mean() + _LEAST_CONTRAST + doubt
    # The volume hides the noise in the lowest cell, which is taken for that of the cells beside it.
    beside = log_power[*np.eye(3, dtype=int)]
    return log_power.at[0, 0, 0].set(beside.max()), jnp.sum(is_steady & is_strong) >= cells[
        0
    ].size / 4


def _mean_log(x: Array, windows: Array) -> Array:
    return mean_of(jnp.log(x + 1e-16), windows)


def _kernel(log_power: Array, edges: tuple[int, ...], dims: int) -> Float[Array, "..."]:
    """A symmetric kernel whose power passes smoothly through that of the bands."""
    side, radius = _SIDE[dims], _RADIUS[dims]
    centres = (np.add(edges[:-1], edges[1:]) - 1) / 2
    frequency = (np.arange(4 * radius) + 0.5) / (4 * radius)
    between = np.stack(
        [np.interp(side * frequency, centres, row) for row in np.eye(len(centres))], 1
    )
    amplitude = jnp.exp(_along_each_axis(between, log_power, 0) / 2)
    lags = np.arange(-radius, radius + 1)
    taper = np.cos(np.pi / 2 * (lags / (radius + 1)) ** 2)
    waves = taper[:, None] * np.cos(np.pi * np.outer(lags, frequency)) / len(frequency)
    return _along_each_axis(waves, amplitude, 0)


def _along_each_axis(matrix: np.ndarray, x: Array, first: int) -> Array:
    def along(x: Array, axis: int) -> Array:
        product = jnp.tensordot(matrix.astype(x.dtype), x, (1, axis), precision=EXACT)
        return jnp.moveaxis(product, 0, axis)

    return functools.reduce(along, range(first, x.ndim), x)

"""Decimated and stationary transforms for PyWavelets' discrete wavelets."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import along, materialise
from jaxshrink._checks import check_choice, check_count
from jaxshrink.transforms._axes import OnAxes
from jaxshrink.transforms._borders import BOUNDARIES, extend
from jaxshrink.transforms._coefficients import Coefficients, halved_shapes

Taps = tuple[float, ...]


@functools.cache
def filter_bank(wavelet: str) -> tuple[Taps, ...]:
    """Analysis low-pass and high-pass, then synthesis low-pass and high-pass."""
    import pywt

    name = {"cdf9/7": "bior4.4", "cdf5/3": "bior2.2"}.get(wavelet, wavelet)
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"unknown wavelet {wavelet!r}; choose from haar, db1-38, sym2-20, coif1-17, cdf9/7, "
            "cdf5/3, biorN.M, rbioN.M and dmey, as in pywt.wavelist(kind='discrete')"
        )
    return tuple(tuple(taps) for taps in pywt.Wavelet(name).filter_bank)


def _extended(x: Array, axis: int, before: int, after: int, boundary: str) -> Array:
    return materialise(extend(x, [(before, after)] + [(0, 0)] * (-axis - 1), boundary))


def _convolve(x: Array, taps: Iterable[float], axis: int, size: int, gap: int = 1) -> Array:
    """The first `size` fully overlapping outputs, with taps `gap` apart."""
    shifted = enumerate(reversed(tuple(taps)))
    terms = [tap * along(x, axis, k * gap, k * gap + size) for k, tap in shifted]
    return functools.reduce(jnp.add, terms)


@dataclasses.dataclass(frozen=True)
class _FilterBank(OnAxes):
    """The multilevel, separable scheme. Subclasses say how one axis is split and merged."""

    wavelet: str = "sym4"
    _: dataclasses.KW_ONLY
    levels: int = 4
    boundary: str = "mirror"
    spatial_dims: int = 2
    axes: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        filter_bank(self.wavelet)
        check_count("levels", self.levels, 1, 12)
        check_choice("boundary", self.boundary, BOUNDARIES)
        check_count("spatial_dims", self.spatial_dims, 1, 3)
        self._check_axes()

    @property
    def margin(self) -> int:  # type: ignore[override]
        return (self._length - 1) * (2**self.levels - 1)

    @property
    def _length(self) -> int:
        return len(filter_bank(self.wavelet)[0])

    def on_tile(self) -> "_FilterBank":
        return self._with(boundary="periodic")

    def noise_levels(self) -> tuple[tuple[float, ...], ...]:
        """Each band's standard deviation under unit white noise: 1 for orthogonal wavelets."""
        low, levels = np.ones(1), []
        for level in range(self.levels):
            spread = np.eye(1, 2**level)[0]
            pair = [np.convolve(low, np.kron(f, spread)) for f in filter_bank(self.wavelet)[:2]]
            low, norms = pair[0], [float(np.linalg.norm(f)) for f in pair]
            bands = itertools.product(norms, repeat=self.spatial_dims)
            levels.append(tuple(map(math.prod, bands))[1:])
        return tuple(levels)

    def _split_levels(self, low: Array, shape: tuple[int, ...]) -> Coefficients:
        details = []
        for level in range(self.levels):
            bands = low[None]
            for axis in range(-1, -self.spatial_dims - 1, -1):
                bands = jnp.concatenate(materialise(self._split(bands, axis, level)))
            low = bands[0]
            details.append(tuple(bands[1:]))
        return Coefficients(approximation=low, details=tuple(details), shape=shape)

    def _merge_levels(self, coefficients: Coefficients, shapes: list[tuple[int, ...]]) -> Array:
        low = coefficients.approximation
        for level in reversed(range(self.levels)):
            bands = jnp.stack([low, *coefficients.details[level]])
            for axis in range(-self.spatial_dims, 0):
                lows, highs = jnp.split(bands, 2)
                merged = self._merge(lows, highs, axis, level)
                bands = materialise(along(merged, axis, 0, shapes[level][axis]))
            low = bands[0]
        return low

    def _split(self, x: Array, axis: int, level: int) -> list[Array]:
        raise NotImplementedError

    def _merge(self, low: Array, high: Array, axis: int, level: int) -> Array:
        raise NotImplementedError


class DWT(_FilterBank):
    """Decimated wavelet transform of the last `spatial_dims` axes, or of `axes`.

    The coefficients are those of `pywt.wavedecn`, with mode "symmetric" for "mirror" borders
    and "periodization" for "periodic" ones.

    >>> [band.shape for band in DWT("db2", levels=1).analyse(jnp.ones((9, 12))).details[0]]
    [(6, 7), (6, 7), (6, 7)]
    """

    @property
    def period(self) -> int:  # type: ignore[override]
        return 2**self.levels

    @property
    def phase(self) -> int:  # type: ignore[override]
        # PyWavelets' symmetric mode starts its filters this much earlier than periodization.
        return 0 if self.boundary == "periodic" else -(self._length // 2 - 1) % self.period

    def _analyse(self, x: Array) -> Coefficients:
        return self._split_levels(x, x.shape[-self.spatial_dims :])

    def _synthesise(self, coefficients: Coefficients) -> Float[Array, "..."]:
        extra = 1 if self.boundary == "periodic" else self._length - 1
        shapes = halved_shapes(coefficients.shape, self.levels, extra)
        return self._merge_levels(coefficients, shapes)

    def _split(self, x: Array, axis: int, level: int) -> list[Array]:
        length, odd = self._length, x.shape[axis] % 2
        if self.boundary == "periodic":
            x = _extended(x, axis, 0, 1, "mirror") if odd else x
            x = _extended(x, axis, length // 2 - 1, length // 2 - 1, "periodic")
        else:
            x = _extended(x, axis, length - 2, length - 2 + odd, "mirror")
        size = (x.shape[axis] - length) // 2 + 1
        even, uneven = materialise((along(x, axis, 0, None, 2), along(x, axis, 1, None, 2)))
        return [
            _convolve(even, taps[1::2], axis, size) + _convolve(uneven, taps[::2], axis, size)
            for taps in filter_bank(self.wavelet)[:2]
        ]

    def _merge(self, low: Array, high: Array, axis: int, level: int) -> Array:
        half, skip = self._length // 2, 0
        if self.boundary == "periodic":
            low, high = (_extended(b, axis, half // 2, half // 2, "periodic") for b in (low, high))
            skip = 1 - half % 2
        size, (*_, g, h) = low.shape[axis] - half + 1, filter_bank(self.wavelet)
        phases = [
            _convolve(low, g[p::2], axis, size) + _convolve(high, h[p::2], axis, size)
            for p in (0, 1)
        ]
        return along(interleave(*materialise(phases), axis=axis), axis, skip, None)


class SWT(_FilterBank):
    """Stationary (undecimated) wavelet transform of the last `spatial_dims` axes, or of `axes`.

    With "periodic" borders the coefficients are those of `pywt.swtn` with `norm=False`, so
    an orthogonal wavelet keeps the noise level in every band. With "mirror" borders the signal
    is extended first, and the bands have that larger shape.

    >>> swt = SWT("coif1", levels=2, boundary="periodic", spatial_dims=3)
    >>> [len(bands) for bands in swt.analyse(jnp.ones((3, 4, 5))).details]
    [7, 7]
    """

    def on_torus(self) -> "_FilterBank":
        return self.on_tile()

    def _analyse(self, x: Array) -> Coefficients:
        shape = x.shape[-self.spatial_dims :]
        return self._split_levels(extend(x, [self._rim(n) for n in shape], "mirror"), shape)

    def _synthesise(self, coefficients: Coefficients) -> Float[Array, "..."]:
        padded = self._merge_levels(coefficients, [coefficients.approximation.shape] * self.levels)
        starts = [(self._rim(n)[0], n) for n in coefficients.shape]
        return padded[(..., *[slice(start, start + n) for start, n in starts])]

    def _rim(self, size: int) -> tuple[int, int]:
        if self.boundary == "periodic":
            return 0, 0
        # A mirrored signal has period 2 * size, so one reflection is never too little.
        return (0, size) if size <= 2 * self.margin else (self.margin, self.margin)

    def _split(self, x: Array, axis: int, level: int) -> list[Array]:
        gap, half, size = 2**level, self._length // 2, x.shape[axis]
        x = _extended(x, axis, (half - 1) * gap, half * gap, "periodic")
        return [_convolve(x, taps, axis, size, gap) for taps in filter_bank(self.wavelet)[:2]]

    def _merge(self, low: Array, high: Array, axis: int, level: int) -> Array:
        gap, half, size = 2**level, self._length // 2, low.shape[axis]
        low, high = (
            _extended(b, axis, half * gap, (half - 1) * gap, "periodic") for b in (low, high)
        )
        *_, g, h = filter_bank(self.wavelet)
        return (_convolve(low, g, axis, size, gap) + _convolve(high, h, axis, size, gap)) / 2


def interleave(even: Array, odd: Array, *, axis: int) -> Array:
    """Alternate two arrays' samples along a negative axis."""
    shape = list(even.shape)
    shape[axis] *= 2
    return jnp.stack([even, odd], axis=axis).reshape(shape)

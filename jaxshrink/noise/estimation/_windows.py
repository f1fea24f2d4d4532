"""Samples of an image's windows, which bound what measuring its noise costs, and their spectra."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxshrink._arrays import (
    AnyArray,
    along_each_axis,
    is_traced,
    matmul,
    namespace,
    ratio,
    working_dtype,
)
from jaxshrink.transforms import dct_matrix

_FEW_TO_RANK = 1024  # Comparing all their pairs is one small kernel, where a sort is many.
FEWEST_WINDOWS = 9  # In fewer, chance hides how the noise differs from white noise.


class Cells(NamedTuple):
    """Along each axis the frequencies fall into groups, and a cell has one group of each axis."""

    edges: tuple[int, ...]  # The last is the window's side.
    dims: int
    radius: int  # of the kernels that are fitted to the cells

    @property
    def side(self) -> int:
        return self.edges[-1]

    @property
    def sizes(self) -> np.ndarray:
        """How many coefficients each cell has."""
        return np.prod(np.meshgrid(*[np.diff(self.edges)] * self.dims), 0)

    @property
    def frequency(self) -> np.ndarray:
        """Where each cell begins, along its highest axis. The highest frequency of all is 1."""
        return np.array(self.edges)[np.indices(self.sizes.shape).max(0)] / self.side

    @property
    def log_mean(self) -> np.ndarray:
        """The mean logarithm of a cell's energy, for Gaussian noise of power 1."""
        return np.float32(-1 / self.sizes - 1 / (3 * self.sizes**2))

    @property
    def log_variance(self) -> np.ndarray:
        """The variance of that logarithm."""
        return np.float32(2 / self.sizes + 2 / self.sizes**2 + 4 / (3 * self.sizes**3))

    def energies(self, windows: Any, *, taper: bool = False) -> Float[Array, "... groups"]:
        """The mean square of the coefficients in each cell, without the window's mean."""
        squares = coefficients(windows, self.dims, taper=taper) ** 2
        member = np.repeat(np.eye(len(self.edges) - 1), np.diff(self.edges), 1)
        counted = self.sizes - (np.indices(self.sizes.shape).sum(0) == 0)
        return along_each_axis(member, squares, self.dims) / np.float32(counted)

    def kernels(self, log_power: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
        """Symmetric kernels whose power passes smoothly through that of the cells."""
        centres = (np.add(self.edges[:-1], self.edges[1:]) - 1) / 2
        frequency, lags = np.arange(self.side) + 0.5, np.arange(-self.radius, self.radius + 1)
        between = np.stack([np.interp(frequency, centres, row) for row in np.eye(len(centres))], 1)
        amplitude = namespace(log_power).exp(along_each_axis(between, log_power, self.dims) / 2)
        # The taper keeps the cut at the kernel's edge from ringing through the spectrum.
        taper = np.cos(np.pi / 2 * (lags / (self.radius + 1)) ** 2)
        waves = taper[:, None] * np.cos(np.pi * np.outer(lags, frequency) / self.side) / self.side
        return along_each_axis(waves, amplitude, self.dims)


# By the number of axes. Groups are narrow at low frequencies, where spectra change fastest.
CELLS = {
    1: Cells((0, 2, 4, 8, 16, 32, 48, 64, 80, 96, 112, 128), 1, radius=32),
    2: Cells((0, 2, 4, 7, 11, 16), 2, radius=7),
    3: Cells((0, 2, 4, 6, 8), 3, radius=4),
}


def cosines(side: int, *, taper: bool = False) -> np.ndarray:
    """The basis of the cosine transform, as rows. Without a taper, a tone leaks into every band."""
    basis = dct_matrix(side) * (np.sin(np.pi * (np.arange(side) + 0.5) / side) if taper else 1)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def coefficients(windows: Any, dims: int, *, taper: bool = False) -> Any:
    """The cosine transform of each window, without its mean."""
    centred = windows - windows.mean(tuple(range(-dims, 0)), keepdims=True)
    return along_each_axis(cosines(windows.shape[-1], taper=taper), centred, dims)


def detail_of(windows: Any, dims: int) -> Any:
    """Each window without the lowest quarter of its frequencies, which holds slopes and shading."""
    low = cosines(windows.shape[-1])[: windows.shape[-1] // 4]
    centred = windows - windows.mean(tuple(range(-dims, 0)), keepdims=True)
    return centred - along_each_axis(low.T @ low, centred, dims)


def opponent(x: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Three colours as their brightness and two differences. One channel stays as it is."""
    if len(x) == 1:
        return x
    return matmul(dct_matrix(len(x)).astype(x.dtype), x.reshape(len(x), -1)).reshape(x.shape)


class Sample(NamedTuple):
    """Windows from all channels, in one row."""

    windows: Float[Any, "windows ..."]
    valid: Bool[Any, "windows ..."] | None  # which of their pixels are not missing
    count: Any  # the windows after this many are padding
    low: Any  # the whole image's least and greatest value
    high: Any


class Patches(NamedTuple):
    """Windows at the same places in each channel."""

    windows: Float[Any, "channels windows ..."]
    weights: Float[Array, " windows"]  # how far each counts, from 0 to 1
    places: Float[Any, "windows dims"]  # their centres, from 0 to 1 along each axis
    distinct: Any  # the share of their pixels that is not a repetition, where they overlap

    @property
    def dims(self) -> int:
        return self.windows.ndim - 2

    @property
    def axes(self) -> tuple[int, ...]:
        """Those within a window."""
        return tuple(range(-self.dims, 0))


def is_large_enough(image: AnyArray) -> bool:
    """Whether a (channels, *spatial) array has enough windows to show more than one σ."""
    side = CELLS[image.ndim - 1].side
    return min(image.shape[1:]) >= side and image[0].size >= FEWEST_WINDOWS * side ** (
        image.ndim - 1
    )


def sample_windows(
    image: AnyArray,
    valid: AnyArray | None = None,
    sides: tuple[int, int, int] = (32, 8, 4),
    lengths: tuple[int, int] = (2**11, 2**15),
) -> Sample:
    """Windows on a regular grid over each channel of a (channels, *spatial) image.

    `sides` are those for a signal, an image and a volume. Outside `jit` the sample is padded to
    one of the two `lengths`, so that few shapes are compiled for.
    """
    channels, *shape = image.shape
    long_axes = max(1, sum(n >= 4 for n in shape))
    window = [min(n, sides[long_axes - 1]) for n in shape]
    places = [n - side + 1 for n, side in zip(shape, window, strict=True)]
    length = lengths[channels * math.prod(places) > lengths[0]]
    counts = grid_counts(places, most=max(1, length // channels))

    def windows_of(x: AnyArray) -> AnyArray:
        windows = cut_windows(x[:length], window, counts).reshape(-1, *window)
        spare = 0 if is_traced(image) else length - len(windows)
        return namespace(x).concatenate([windows, np.zeros((spare, *window), windows.dtype)])

    dtype, mask = working_dtype(image.dtype), None if valid is None else windows_of(valid)
    count = np.int32(min(channels, length) * math.prod(counts))
    low, high = image.min().astype(dtype), image.max().astype(dtype)
    return Sample(windows_of(image).astype(dtype, copy=False), mask, count, low, high)


def sample_patches(image: AnyArray, valid: AnyArray | None, side: int, most: int) -> Patches:
    """Up to `most` windows on a regular grid over a (channels, *spatial) image."""
    shape, dims = image.shape[1:], image.ndim - 1
    counts = grid_counts([n - side + 1 for n in shape], most)

    def windows_of(x: AnyArray) -> AnyArray:
        return cut_windows(x, [side] * dims, counts).reshape(len(x), -1, *[side] * dims)

    windows = windows_of(image).astype(working_dtype(image.dtype))
    weights: Any = np.ones(windows.shape[1], np.float32)
    if valid is not None:
        # Missing pixels were filled with copies, and a few of those change the spectrum little.
        present = windows_of(valid).mean((0, *range(-dims, 0)), dtype=np.float32)
        weights = namespace(valid).clip((present - 0.9) / 0.1, 0, 1)
    centres = [
        np.linspace(side / 2, n - side / 2, k) / n for n, k in zip(shape, counts, strict=True)
    ]
    places = np.stack(np.meshgrid(*centres, indexing="ij"), -1).reshape(-1, dims)
    distinct = min(1, math.prod(shape) / windows[0].size)
    return Patches(windows, weights, np.float32(places), np.float32(distinct))


def grid_counts(places: list[int], most: int) -> list[int]:
    """How many of each axis's `places` to use, for an even grid of up to `most` points."""
    counts, waiting = list(places), np.argsort(places).tolist()
    # Short axes come first, since what they cannot use is left for the long ones.
    while waiting:
        share = most / math.prod(places[axis] for axis in waiting)
        share_per_axis = share ** (1 / len(waiting))
        axis = waiting.pop(0)
        counts[axis] = max(1, min(int(places[axis] * share_per_axis), places[axis], most))
        most //= counts[axis]
    return counts


def cut_windows(image: Any, sides: list[int], counts: list[int]) -> Any:
    """(channels, *spatial) to (channels, *counts, *sides), with the windows evenly spread."""
    dims = len(sides)
    starts = [
        np.linspace(0, n - s, k).round().astype(int)
        for n, s, k in zip(image.shape[1:], sides, counts, strict=True)
    ]
    if isinstance(image, np.ndarray):  # One copy, in place of one for each axis.
        everywhere = sliding_window_view(image, sides, tuple(range(1, dims + 1)))
        # With the channels as an index too, the copy has them first, which is quickest to sum.
        return everywhere[np.ix_(range(len(image)), *starts)]
    for k in range(dims):  # Each axis before this one has become two.
        image = image[(slice(None),) * (1 + 2 * k) + (starts[k][:, None] + np.arange(sides[k]),)]
    return image.transpose(0, *range(1, 2 * dims, 2), *range(2, 2 * dims + 1, 2))


def quantile(x: Any, weights: Any, share: Any) -> Any:
    """Along the last axis, or 0 without any weight. It is continuous in the values and weights.

    Several shares give a further last axis.
    """
    xp = namespace(x, weights)
    weights = xp.broadcast_to(weights, x.shape).astype(np.float32)
    middle, half = rank(x, weights), ratio(weights, 2 * weights.sum(-1, keepdims=True))
    # The mean of the values that rank within 1 % of each share.
    shares = np.float32(np.reshape(share, (-1, 1)))
    low, high = (middle - half)[..., None, :], (middle + half)[..., None, :]
    overlap = xp.minimum(high, shares + 0.01) - xp.maximum(low, shares - 0.01)
    found = mean_of(x[..., None, :], xp.maximum(overlap, 0))
    return found if np.ndim(share) else found[..., 0]


def rank(x: Any, weights: Any) -> Any:
    """Along the last axis, the share of the weight that lies below the middle of each value."""
    xp, count = namespace(x, weights), x.shape[-1]
    if xp is not np and count <= _FEW_TO_RANK:
        earlier = xp.arange(count) < xp.arange(count)[:, None]
        own, others = x[..., None], x[..., None, :]
        below = (xp.where(earlier, others <= own, others < own) * weights[..., None, :]).sum(-1)
    else:
        order = x.argsort(-1)
        ordered = xp.take_along_axis(weights, order, -1)
        below = xp.take_along_axis(xp.cumsum(ordered, -1) - ordered, order.argsort(-1), -1)
    return ratio(below + weights / 2, weights.sum(-1, keepdims=True))


def mean_of(x: Any, weights: Any, axis: Any = -1) -> Any:
    """The weighted mean, or 0 without any weight."""
    weights = weights.astype(x.dtype) * namespace(x).ones_like(x)
    return ratio((x * weights).sum(axis), weights.sum(axis))


def skew_and_kurtosis(x: Any, axis: Any = -1) -> tuple[Any, Any]:
    """Of values whose mean is 0. Both are 0 for a Gaussian."""
    z = ratio(x, namespace(x).sqrt((x * x).mean(axis, keepdims=True)))
    squares = z * z
    return (squares * z).mean(axis), (squares * squares).mean(axis) - 3

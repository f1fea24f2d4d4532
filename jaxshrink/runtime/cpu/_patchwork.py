"""A large grid, kept as the overlapping patches that the parts of a tile read.

The parts are cut so that each fits the cache and no core is idle. A step writes its result
over the patch that it read. The next step then needs only the overlaps copied, and no fresh memory.
"""

import functools
import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from jaxshrink._arrays import aligned_empty, round_up

_ALIGNMENT = 8  # No grid has a larger stride.
_ASPECT = 2.5  # A part is about this much wider than high, as long rows are quick to copy.


class Span(NamedTuple):
    """Along one axis, the pixels that a part reads, and those that it answers for."""

    read: range
    own: range


# Those along each axis.
Spans = tuple[tuple[Span, ...], ...]


@functools.lru_cache(256)
def spans_by_axis(shape: tuple[int, ...], reach: int, most: int, cores: int) -> Spans:
    """Cut the longest side until a part reads at `most` so many pixels.

    A tile that has to be cut at all is cut further, until the cores have equal shares.
    """
    counts = [1] * len(shape)
    while True:
        sides = [size / count for size, count in zip(shape, counts, strict=True)]
        parts, longest = math.prod(counts), int(np.argmax([*sides[:-1], sides[-1] / _ASPECT]))
        idle = parts % cores != 0 and 1 < parts < 4 * cores
        mostly_overlap = shape[longest] / (counts[longest] + 1) < 6 * max(reach, 4)
        by_axis = tuple(_spans(n, count, reach) for n, count in zip(shape, counts, strict=True))
        too_large = math.prod(len(spans[0].read) for spans in by_axis) > most
        if mostly_overlap or not (too_large or idle):
            return by_axis
        counts[longest] += 1


def _spans(size: int, count: int, reach: int) -> tuple[Span, ...]:
    """All read as many pixels, and so share their compiled code."""
    least = -(-(size + 2 * reach * (count - 1)) // count)
    length = round_up(least, _ALIGNMENT)
    if length % 32 == 0:  # Features that lie a power of two apart evict each other from the cache.
        length += _ALIGNMENT
    length = min(length, size)
    spans, done = [], 0
    while done < size:
        first = min(max(done - reach, 0), size - length)
        stop = size if first + length == size else first + length - reach
        spans.append(Span(range(first, first + length), range(done, stop)))
        done = stop
    return tuple(spans)


# Which patch along each axis.
Index = tuple[int, ...]


class Patchwork(NamedTuple):
    spans: Spans
    patches: np.ndarray  # (*index, features, *spatial)

    @classmethod
    def whole(cls, grid: np.ndarray, shape: tuple[int, ...]) -> Self:
        """A read-only view of the grid as one patch, for a tile of this shape."""
        return cls(_one_part(shape), np.broadcast_to(grid, (1,) * len(shape) + grid.shape))

    @classmethod
    def empty(cls, spans: Spans, patch_shape: tuple[int, ...], dtype: np.dtype) -> Self:
        return cls(spans, aligned_empty((*map(len, spans), *patch_shape), dtype))

    @property
    def stride(self) -> int:
        """A grid has a value for every so many pixels."""
        return len(self.spans[-1][0].read) // self.patches.shape[-1]

    def room_for(self, spans: Spans) -> Self:
        """Where to keep the grid when it is cut into these spans. `fill` puts the values there."""
        if spans == self.spans:
            return self
        features = self.patches.shape[len(spans)]
        sides = [len(along_axis[0].read) // self.stride for along_axis in spans]
        return self.empty(spans, (features, *sides), self.patches.dtype)

    def fill(self, index: Index, source: "Patchwork") -> None:
        """Give each pixel of a patch its value from the patch of `source` that answers for it."""
        wanted = [along_axis[i].read for along_axis, i in zip(self.spans, index, strict=True)]
        by_axis = map(_overlaps, source.spans, wanted, itertools.repeat(self.stride))
        for overlaps in itertools.product(*by_axis):
            owner, there, here = zip(*overlaps, strict=True)
            if source is not self or owner != index:
                self.patches[index][:, *here] = source.patches[owner][:, *there]

    def joined(self) -> np.ndarray:
        shape = tuple(along_axis[-1].own.stop for along_axis in self.spans)
        whole, index = self.room_for(_one_part(shape)), (0,) * len(shape)
        whole.fill(index, self)
        return whole.patches[index]


def _one_part(shape: tuple[int, ...]) -> Spans:
    return tuple((Span(range(n), range(n)),) for n in shape)


@functools.lru_cache(4096)
def _overlaps(
    spans: tuple[Span, ...], wanted: range, stride: int
) -> list[tuple[int, slice, slice]]:
    """The spans that answer for wanted pixels, and where those lie in the span and in `wanted`."""

    def within(pixels: range, outer: range) -> slice:
        return slice((pixels.start - outer.start) // stride, (pixels.stop - outer.start) // stride)

    found = []
    for i, (read, own) in enumerate(spans):
        if common := range(max(own.start, wanted.start), min(own.stop, wanted.stop)):
            found.append((i, within(common, read), within(common, wanted)))
    return found

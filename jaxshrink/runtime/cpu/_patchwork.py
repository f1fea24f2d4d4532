"""A large grid that stays in the patches in which it was computed.

Copying each patch into one array, and the next step's parts out of it, would take nearly as long
as the step.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxshrink.runtime.cpu._host import aligned_empty

# The pixels along each axis. A grid has a value for every `stride` of them.
Box = Sequence[range]


class Patch(NamedTuple):
    box: Box
    values: np.ndarray  # (features, *spatial)

    @property
    def stride(self) -> int:
        return len(self.box[0]) // self.values.shape[1]

    def view(self, box: Box) -> np.ndarray:
        stride = self.stride
        index = [
            slice((wanted.start - own.start) // stride, (wanted.stop - own.start) // stride)
            for wanted, own in zip(box, self.box, strict=True)
        ]
        return self.values[:, *index]


class Window(NamedTuple):
    """A box, and which share of it each patch supplies."""

    box: Box
    shares: list[tuple[Box, Patch]]

    def joined(self) -> np.ndarray:
        _, first = self.shares[0]
        shape = (len(first.values), *[len(pixels) // first.stride for pixels in self.box])
        whole = Patch(self.box, aligned_empty(shape, first.values.dtype))
        for share, patch in self.shares:
            whole.view(share)[...] = patch.view(share)
        return whole.values


class Patchwork(NamedTuple):
    """Along each axis, the pixels that each patch answers for, and the patches by their index."""

    owned: tuple[tuple[range, ...], ...]
    patches: dict[tuple[int, ...], Patch]

    @classmethod
    def whole(cls, grid: np.ndarray, shape: tuple[int, ...]) -> "Patchwork":
        box = [range(n) for n in shape]
        return cls(tuple((pixels,) for pixels in box), {(0,) * len(shape): Patch(box, grid)})

    def window(self, box: Box) -> Window:
        shares: list[tuple[Box, Patch]] = []
        for along_each_axis in itertools.product(*map(_overlaps, self.owned, box)):
            index, share = zip(*along_each_axis, strict=True)
            shares.append((share, self.patches[index]))
        return Window(box, shares)


@functools.lru_cache(1024)
def _overlaps(owned: tuple[range, ...], wanted: range) -> list[tuple[int, range]]:
    common = [range(max(own.start, wanted.start), min(own.stop, wanted.stop)) for own in owned]
    return [(index, pixels) for index, pixels in enumerate(common) if pixels]

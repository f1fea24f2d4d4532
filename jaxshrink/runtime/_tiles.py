"""Tile geometry: what a denoiser needs around a pixel, and how an image is cut to give it."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshrink._arrays import round_up
from jaxshrink._pytree import Pytree, static
from jaxshrink.runtime._devices import on_cpu
from jaxshrink.transforms._borders import fold


class Footprint(NamedTuple):
    """What a denoiser needs of a tile.

    Attributes:
        reach: how far away a pixel can change the result.
        border: the extension needed at the image's own edge, if less than `reach`. The
            denoiser must then use `Tile.inside` to ignore whatever lies further out.
        period: the shift under which the denoiser is invariant.
        wraps: it can take a whole periodic image without any extension.
        channels: how many channels it takes together.
    """

    reach: int
    border: int | None = None
    period: int = 1
    wraps: bool = False
    channels: int = 1


class Tile(Pytree):
    """A padded piece of an image, in units of σ.

    `inside` marks, per axis, the positions within the image, and `own` those that this tile
    alone answers for. `pads` is the padding at each end, per axis.
    """

    pixels: Float[Array, "..."]
    inside: tuple[Bool[Array, " size"], ...]
    own: tuple[Bool[Array, " size"], ...]
    pads: tuple[int, ...] = static()

    def own_mask(self, steps: tuple[int, ...] | int = 1) -> Bool[Array, "..."]:
        """`own` for coefficients decimated by `steps`."""
        return outer(self.own, steps)


def outer(masks: tuple[Any, ...], steps: tuple[int, ...] | int = 1) -> Bool[Array, "..."]:
    steps = (steps,) * len(masks) if isinstance(steps, int) else steps
    strided = [mask[::step] for mask, step in zip(masks, steps, strict=True)]
    return functools.reduce(lambda a, b: a[..., None] & b, map(jnp.asarray, strided))


@dataclasses.dataclass(frozen=True)
class Cut:
    """One axis, cut into `count` cores that are each padded by `pad` at both ends."""

    size: int
    core: int
    pad: int
    boundary: str

    @property
    def count(self) -> int:
        return -(-self.size // self.core)

    @functools.cached_property
    def positions(self) -> np.ndarray:
        starts = np.arange(self.count) * self.core
        return starts[:, None] + np.arange(-self.pad, self.core + self.pad)

    @functools.cached_property
    def inside(self) -> np.ndarray:
        return (self.positions >= 0) & (self.positions < self.size) | (self.boundary == "periodic")

    @functools.cached_property
    def own(self) -> np.ndarray:
        offset = self.positions[0]
        return (offset >= 0) & (offset < self.core) & (self.positions < self.size)

    def runs(self, index: int) -> list[tuple[slice, slice]]:
        """Pairs of (place in the tile, place in the image) that together fill tile `index`."""
        source = fold(self.positions[index], self.size, self.boundary)
        # A new run starts wherever the tile crosses an edge of the image or of its copies.
        ends = [
            0,
            *(np.flatnonzero(np.diff(self.positions[index] // self.size)) + 1).tolist(),
            len(source),
        ]
        pairs = []
        for start, stop in itertools.pairwise(ends):
            first, last = int(source[start]), int(source[stop - 1])
            step = 1 if first <= last else -1
            pairs.append(
                (slice(start, stop), slice(first, last + step if last + step >= 0 else None, step))
            )
        return pairs


@functools.lru_cache(64)
def plan(
    shape: tuple[int, ...], footprint: Footprint, boundary: str, tile: int | None
) -> tuple[Cut, ...]:
    """Cut every axis. A given `tile` fixes the cores' side, whatever the image's size."""
    reach, period = footprint.reach, footprint.period
    border = reach if footprint.border is None else footprint.border
    # All tiles start on one grid, whichever padding they have.
    overlap = border + round_up(reach - border, period)
    side = round_up(tile or _default_side(len(shape), reach), period)
    if boundary == "periodic" and footprint.wraps and not tile and max(shape) <= side:
        return tuple(Cut(n, n, 0, boundary) for n in shape)
    cuts = []
    for size in shape:
        count = -(-size // side)
        core = side if tile else round_up(-(-size // count), period)
        alone = count == 1 and boundary == "mirror"
        cuts.append(Cut(size, core, border if alone else overlap, boundary))
    return tuple(cuts)


def _default_side(dims: int, reach: int) -> int:
    """Small enough for a CPU's cache or an accelerator's memory, large beside the overlap."""
    samples = 2**18 if on_cpu() else 2**22
    return max(round(samples ** (1 / dims)), reach * (12 if dims < 3 else 3))

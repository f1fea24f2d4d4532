"""Where to cut an image into tiles."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxshrink._arrays import AnyArray, round_up
from jaxshrink._checks import check_count
from jaxshrink.runtime._memory import Work, room_for, runs_in_parts
from jaxshrink.runtime._tile import Footprint, TileDenoiser

_LEAST_STEP = 16  # between two of the usual sides


class AxisMasks(NamedTuple):
    """`Tile.inside` and `Tile.own` along one axis."""

    inside: AnyArray
    own: AnyArray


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

    @property
    def length(self) -> int:
        return self.core + 2 * self.pad

    def positions(self, index: int | np.ndarray) -> np.ndarray:
        """Where in the image each sample of tile `index` lies."""
        return index * self.core + np.arange(-self.pad, self.core + self.pad, dtype=np.int32)

    def masks(self, index: int | np.ndarray, size: int | AnyArray) -> AxisMasks:
        positions, offsets = self.positions(index), self.positions(0)
        inside = (positions >= 0) & (positions < size) | (self.boundary == "periodic")
        return AxisMasks(inside, (offsets >= 0) & (offsets < self.core) & (positions < size))


class Plan(NamedTuple):
    """A cut for each axis."""

    cuts: tuple[Cut, ...]
    capacity: int  # how many samples one vectorised step may have
    in_parts: bool  # whether a tile goes through a `Pipeline` a step at a time
    # The outer part of the padding that the runtime needs itself. No denoiser sees it.
    halo: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(cut.size for cut in self.cuts)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(cut.count for cut in self.cuts)

    @property
    def is_single_tile(self) -> bool:
        return math.prod(self.counts) == 1

    def with_halo(self, halo: int) -> "Plan":
        cuts = tuple(dataclasses.replace(cut, pad=cut.pad + halo) for cut in self.cuts)
        return self._replace(cuts=cuts, halo=halo)

    def tiles_per_step(self, channels: int) -> int:
        return max(1, self.capacity // (channels * math.prod(cut.length for cut in self.cuts)))

    def items_per_step(self, channels: int) -> int:
        return self.tiles_per_step(channels * math.prod(self.counts))


def plan_for(
    model: TileDenoiser,
    channels: int,
    shape: tuple[int, ...],
    tile: int | None = None,
    *,
    work: Work = "gradient",
    padded: bool = False,
) -> Plan:
    """A given `tile` fixes the cores' side. A `padded` image is in truth smaller than `shape`."""
    footprint = model.tile_footprint(len(shape))
    if footprint.channels not in (1, channels):
        raise ValueError(
            f"this denoiser takes {footprint.channels} channels, but the image has "
            f"{channels}; check channel_axis, or load it with channels=1"
        )
    if tile is not None:
        check_count("tile", tile)
    room = room_for(model, footprint, channels, shape, work)
    footprint = footprint._replace(wraps=footprint.wraps and not padded)
    cuts = _cuts(shape, footprint, model.boundary, tile, room.tile_pixels, work == "stream")
    in_parts = runs_in_parts(model, tuple(cut.core for cut in cuts), work)
    return Plan(cuts, room.samples_per_step, in_parts)


def items_per_step(model: TileDenoiser, channels: int, shape: tuple[int, ...]) -> int:
    """How many such images one device should denoise, or differentiate, at once."""
    return plan_for(model, channels, shape).items_per_step(channels)


@functools.lru_cache(256)
def _cuts(
    shape: tuple[int, ...],
    footprint: Footprint,
    boundary: str,
    tile: int | None,
    most_pixels: int,
    shares_code: bool,
) -> tuple[Cut, ...]:
    """Cut the longest side of a tile once more, until the tile has at most so many pixels."""
    reach, period = footprint.reach, footprint.period
    border = reach if footprint.border is None else footprint.border
    overlap = border + round_up(reach - border, period)  # All tiles then start on one grid.

    def cut_into(size: int, count: int) -> Cut:
        core = -(-size // count)
        core = round_up(tile or (_usual_side(core) if shares_code else core), period)
        is_alone = core >= size and boundary == "mirror"
        return Cut(size, core, border if is_alone else overlap, boundary)

    if boundary == "periodic" and footprint.wraps and not tile and math.prod(shape) <= most_pixels:
        return tuple(Cut(n, n, 0, boundary) for n in shape)
    counts = [1] * len(shape)
    while True:
        cuts = tuple(map(cut_into, shape, counts))
        longest = int(np.argmax([cut.core for cut in cuts]))
        # Below that, a tile would be nearly all overlap.
        is_least = tile or cuts[longest].core <= max(reach, period, _LEAST_STEP)
        if is_least or math.prod(cut.length for cut in cuts) <= most_pixels:
            return cuts
        counts[longest] += 1


def _usual_side(side: int) -> int:
    """One of eight sides in each octave, so that images of nearby sizes share compiled code."""
    return round_up(side, max(_LEAST_STEP, 2 ** (side.bit_length() - 4)))

"""Cutting an image into tiles, denoising each, and joining their cores again.

Where the image lies changes only how its tiles get to the device: `_Stacked` or `_Streamed`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxshrink._arrays import AnyArray, aligned_empty, along, to_host
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._devices import map_items
from jaxshrink.runtime._per_tile import (
    Planes,
    RawTile,
    Scale,
    denoise_in_parts,
    denoise_raw_tile,
    measure_raw_tile,
)
from jaxshrink.runtime._plan import Cut, Plan
from jaxshrink.runtime._tile import TileDenoiser
from jaxshrink.transforms import extend, fold

_PerTile = Callable[[RawTile], PyTree]


def denoise_streamed(
    model: TileDenoiser, planes: Planes, scale: Scale, plan: Plan, out: np.ndarray
) -> AnyArray:
    """Fill `out`, for an image in host memory."""
    return _denoised(model, _Streamed(planes, plan, out), scale, plan)


@tuned_jit("plan")
def denoise_stacked(
    model: TileDenoiser, planes: Planes, scale: Scale, plan: Plan, true_size: AnyArray | None
) -> AnyArray:
    """In one program. `true_size` is that of an image with padded ends."""
    return _denoised(model, _Stacked(planes, plan, true_size), scale, plan)


def _denoised(
    model: TileDenoiser, tiles: "_Stacked | _Streamed", scale: Scale, plan: Plan
) -> AnyArray:
    # The compiled code is shared by all images that have such tiles, whatever their size.
    one = plan._replace(cuts=tuple(dataclasses.replace(cut, size=cut.core) for cut in plan.cuts))

    # A method that needs statistics of the whole image gets their sum over all tiles.
    totals = None
    if model._measures and not plan.is_single_tile:
        totals = tiles.total(lambda tile: measure_raw_tile(model, tile, scale, one))

    # Analyse, shrink, synthesise: this is the denoiser's own work.
    denoise = denoise_in_parts if plan.in_parts else denoise_raw_tile
    return tiles.joined(lambda tile: denoise(model, tile, scale, totals, one))


class _Stacked:
    """All tiles along a new first axis, within a program."""

    def __init__(self, planes: Planes, plan: Plan, true_size: AnyArray | None) -> None:
        def tiles_of(plane: Array) -> Array:
            tiles = _extended(plane, plan.cuts, true_size)[None]
            for axis, cut in enumerate(plan.cuts, 2):
                starts = range(0, cut.count * cut.core, cut.core)
                parts = jnp.stack([along(tiles, axis, k, k + cut.length) for k in starts], 1)
                tiles = parts.reshape(-1, *parts.shape[2:])
            return tiles

        sizes = plan.shape if true_size is None else true_size
        indices = np.array(list(np.ndindex(plan.counts)), np.int32)
        masks = tuple(cut.masks(indices[:, k, None], sizes[k]) for k, cut in enumerate(plan.cuts))
        self._tiles, self._plan = RawTile(jax.tree.map(tiles_of, planes), masks), plan
        self._at_once = plan.tiles_per_step(len(planes.pixels))

    def total(self, fn: _PerTile) -> PyTree:
        return jax.tree.map(lambda x: x.sum(0), map_items(fn, self._tiles, self._at_once))

    def joined(self, fn: _PerTile) -> AnyArray:
        plan, dims = self._plan, len(self._plan.cuts)
        # A gradient recomputes each of several tiles, and so needs little memory.
        each = fn if plan.is_single_tile else jax.checkpoint(fn)
        cores = map_items(each, self._tiles, self._at_once)
        grid = cores.reshape(*plan.counts, *cores.shape[1:])
        # To (channels, which tile, where in it, which tile, where in it, ...).
        pairs = [axis for k in range(dims) for axis in (k, dims + 1 + k)]
        image = grid.transpose(dims, *pairs).reshape(-1, *[c.count * c.core for c in plan.cuts])
        return image[:, *map(slice, plan.shape)]


def _extended(image: Array, cuts: tuple[Cut, ...], true_size: AnyArray | None) -> Array:
    """The image with all that its tiles cover beyond its borders."""
    widths = [(cut.pad, cut.count * cut.core - cut.size + cut.pad) for cut in cuts]
    if true_size is None:
        return extend(image, widths, cuts[0].boundary)
    for axis, (cut, (before, after)) in enumerate(zip(cuts, widths, strict=True)):
        source = fold(jnp.arange(-before, cut.size + after), true_size[axis], cut.boundary)
        image = jnp.take(image, source, axis + 1, mode="clip")
    return image


class _Streamed:
    """Python cuts out one tile at a time, so memory holds little but the image and the result."""

    def __init__(self, planes: Planes, plan: Plan, out: np.ndarray) -> None:
        self._planes, self._cuts, self._out = planes, plan.cuts, out
        self._indices = list(itertools.product(*map(range, plan.counts)))
        # All tiles share these, as fresh memory costs as much as a fast method does.
        shape = (len(out), *[cut.length for cut in plan.cuts])
        kinds = zip(planes, (out.dtype, out.dtype, np.dtype(bool)), strict=True)
        self._buffers = [None if x is None else aligned_empty(shape, dtype) for x, dtype in kinds]

    def total(self, fn: _PerTile) -> PyTree:
        sums = [to_host(fn(self._tile(index))) for index in self._indices]
        return jax.tree.map(lambda *parts: functools.reduce(np.add, parts), *sums)

    def joined(self, fn: _PerTile) -> AnyArray:
        for index in self._indices:
            places = zip(self._cuts, index, strict=True)
            target = self._out[:, *[slice(k * cut.core, (k + 1) * cut.core) for cut, k in places]]
            target[...] = to_host(fn(self._tile(index)))[tuple(map(slice, target.shape))]
        return self._out

    def _tile(self, index: tuple[int, ...]) -> RawTile:
        for runs in itertools.product(*map(_runs, self._cuts, index)):
            target, source = zip(*runs, strict=True)
            for buffer, plane in zip(self._buffers, self._planes, strict=True):
                if buffer is not None and plane is not None:
                    buffer[:, *target] = plane[:, *source]
        masks = tuple(cut.masks(k, cut.size) for cut, k in zip(self._cuts, index, strict=True))
        return RawTile(Planes._make(self._buffers), masks)


@functools.lru_cache(1024)
def _runs(cut: Cut, index: int) -> list[tuple[slice, slice]]:
    """Along one axis, the pairs of (place in the tile, place in the image) that fill a tile."""
    positions = cut.positions(index)
    source = fold(positions, cut.size, cut.boundary).tolist()
    # A new run starts wherever the tile crosses an edge of the image or of its copies.
    crossings = np.flatnonzero(np.diff(positions // cut.size)) + 1
    pairs = []
    for start, stop in itertools.pairwise([0, *crossings.tolist(), len(source)]):
        first, last = source[start], source[stop - 1]
        step = 1 if first <= last else -1
        end = last + step if last + step >= 0 else None
        pairs.append((slice(start, stop), slice(first, end, step)))
    return pairs

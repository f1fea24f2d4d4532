"""Running a denoiser over tiles: inside one traced program, or streamed from host memory."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import along, materialise, round_up
from jaxshrink.runtime._colour import from_opponent, to_opponent
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._devices import map_items
from jaxshrink.runtime._tiles import Cut, Tile
from jaxshrink.transforms._borders import extend

Cuts = tuple[Cut, ...]


def _in_noise_units(model: Any, tile: Tile, sigma: Array, centre: Array) -> tuple[Any, Array]:
    """Denoisers only ever see (x - centre) / σ, which is why all of them obey the units rule."""
    model = jax.tree.map(lambda leaf: leaf.astype(tile.pixels.dtype), model)
    # The clip keeps squares finite. So far above the noise, nothing is left to remove.
    z = jnp.clip((tile.pixels - centre) / jnp.where(sigma > 0, sigma, 1), -1e9, 1e9)
    return model, materialise(to_opponent(z))


def _by_channel(model: Any, fn: Callable[..., Any], tile: Tile, z: Array, *more: Any) -> Any:
    def call(args: tuple[Any, ...]) -> Any:
        return fn(Tile(pixels=args[0], inside=tile.inside, own=tile.own, pads=tile.pads), *args[1:])

    if model._footprint(len(tile.pads)).channels > 1:
        return call((z, *more))
    return map_items(call, (z, *more), z[0].size)


@tuned_jit()
def _measure_tile(model: Any, tile: Tile, sigma: Array, centre: Array) -> Any:
    model, z = _in_noise_units(model, tile, sigma, centre)
    return _by_channel(model, model._measure, tile, z)


@tuned_jit()
def _denoise_tile(model: Any, tile: Tile, sigma: Array, centre: Array, totals: Any) -> Array:
    model, z = _in_noise_units(model, tile, sigma, centre)
    estimate = _by_channel(model, model._shrink, tile, z, totals).astype(z.dtype)
    core = [n - 2 * pad for n, pad in zip(z.shape[1:], tile.pads, strict=True)]

    def middle(x: Array) -> Array:
        return x[
            :, *[slice((n - c) // 2, (n + c) // 2) for n, c in zip(x.shape[1:], core, strict=True)]
        ]

    removed = from_opponent(middle(z) - middle(estimate))
    return middle(tile.pixels) - jnp.where(sigma > 0, sigma, 0) * removed


def _tile(cuts: Cuts, index: Any, pixels: Any) -> Tile:
    return Tile(
        pixels=pixels,
        inside=tuple(cut.inside[i] for cut, i in zip(cuts, index, strict=True)),
        own=tuple(cut.own[i] for cut, i in zip(cuts, index, strict=True)),
        pads=tuple(cut.pad for cut in cuts),
    )


@tuned_jit("cuts")
def apply_traced(model: Any, items: tuple[Array, Array, Array], cuts: Cuts) -> Array:
    """Denoise (images, sigmas, centres) in one program, which can be differentiated."""
    counts = tuple(cut.count for cut in cuts)

    def one_item(item: tuple[Array, Array, Array]) -> Array:
        image, sigma, centre = item
        tiles = _tile(cuts, np.indices(counts).reshape(len(cuts), -1), _cut_all(image, cuts))
        size, totals = tiles.pixels[0].size, None
        if model._measure:
            parts = map_items(lambda t: _measure_tile(model, t, sigma, centre), tiles, size)
            totals = jax.tree.map(lambda part: part.sum(0), parts)

        def denoise(tile: Tile) -> Array:
            return _denoise_tile(model, tile, sigma, centre, totals)

        # Recomputing a tile for the backward pass keeps memory at that of one tile.
        many = math.prod(counts) > 1
        return _join(map_items(jax.checkpoint(denoise) if many else denoise, tiles, size), cuts)

    return map_items(one_item, items, items[0][0].size)


def _cut_all(image: Array, cuts: Cuts) -> Array:
    """(channels, *spatial) to (tiles, channels, *tile), by reshapes: their gradient is cheap."""
    spans = [1 if c.count == 1 else -(-(c.core + 2 * c.pad) // c.core) for c in cuts]
    blocks = [c.core + 2 * c.pad if c.count == 1 else c.core for c in cuts]
    widths = [
        (c.pad, (c.count + span - 1) * block - c.pad - c.size)
        for c, span, block in zip(cuts, spans, blocks, strict=True)
    ]
    x = extend(image, widths, cuts[0].boundary)
    for k, (cut, span, block) in enumerate(zip(cuts, spans, blocks, strict=True)):
        axis = 2 * k + 1
        x = x.reshape(*x.shape[:axis], -1, block, *x.shape[axis + 1 :])
        parts = [along(x, axis, j, j + cut.count) for j in range(span)]
        parts[-1] = along(parts[-1], axis + 1, 0, cut.core + 2 * cut.pad - (span - 1) * block)
        x = jnp.concatenate(parts, axis + 1)
    x = x.transpose(*range(1, x.ndim, 2), *range(0, x.ndim, 2))
    return x.reshape(-1, *x.shape[len(cuts) :])


def _join(cores: Array, cuts: Cuts) -> Array:
    dims = len(cuts)
    x = cores.reshape(*[cut.count for cut in cuts], *cores.shape[1:])
    x = x.transpose(dims, *[axis for k in range(dims) for axis in (k, dims + 1 + k)])
    x = x.reshape(-1, *[cut.count * cut.core for cut in cuts])
    return x[:, *[slice(cut.size) for cut in cuts]]


def apply_streamed(model: Any, items: tuple[Any, Any, Any], cuts: Cuts, out: np.ndarray) -> None:
    """Denoise host arrays into `out`, tile by tile.

    Only the tile's shape is compiled for, and only one tile at a time is converted to floats.
    """
    grid = list(itertools.product(*[range(cut.count) for cut in cuts]))
    # One buffer serves every tile: fresh memory costs as much as a fast method does.
    buffer = aligned_empty((out.shape[1], *[c.core + 2 * c.pad for c in cuts]), out.dtype)

    def tile(image: np.ndarray, index: tuple[int, ...]) -> Tile:
        for runs in itertools.product(*[c.runs(i) for c, i in zip(cuts, index, strict=True)]):
            target, source = zip(*runs, strict=True)
            buffer[:, *target] = image[:, *source]
        return _tile(cuts, index, buffer)

    for image, sigma, centre, result in zip(*items, out, strict=True):
        totals = None
        for index in grid if model._measure else ():
            part = jax.device_get(_measure_tile(model, tile(image, index), sigma, centre))
            totals = part if totals is None else jax.tree.map(np.add, totals, part)
        for index in grid:
            where = [slice(i * c.core, (i + 1) * c.core) for c, i in zip(cuts, index, strict=True)]
            target = result[:, *where]
            core = np.asarray(_denoise_tile(model, tile(image, index), sigma, centre, totals))
            target[...] = core[tuple(map(slice, target.shape))]


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX adopts without a copy."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = round_up(buffer.ctypes.data, 64) - buffer.ctypes.data
    return buffer[start : start + size].view(dtype).reshape(shape)

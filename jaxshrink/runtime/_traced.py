"""All tiles of an image inside one program, which can be differentiated."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import along
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._devices import map_items
from jaxshrink.runtime._pieces import Piece, Planes, Scale, denoise_piece, measure_piece
from jaxshrink.runtime._plan import Cut, Plan
from jaxshrink.runtime._tile import Tiled
from jaxshrink.transforms import extend, fold


@tuned_jit("plan")
def denoise_traced(model: Tiled, planes: Planes, scale: Scale, extent: Any, plan: Plan) -> Array:
    """`extent`, if given, is the true size of an image that has been padded at its ends."""
    tiles = jax.tree.map(lambda x: _cut(x, plan.cuts, extent), planes)
    sizes = [cut.size for cut in plan.cuts] if extent is None else list(extent)
    indices = np.array(list(itertools.product(*map(range, plan.counts))), np.int32)
    masks = tuple(
        cut.masks(indices[:, axis, None], sizes[axis]) for axis, cut in enumerate(plan.cuts)
    )
    pieces, step, totals = Piece(tiles, masks), plan.step(len(planes.pixels)), None
    if model._measures and not plan.lone:
        parts = map_items(lambda piece: measure_piece(model, piece, scale, plan), pieces, step)
        totals = jax.tree.map(lambda part: part.sum(0), parts)

    def denoise(piece: Piece) -> Array:
        return denoise_piece(model, piece, scale, totals, plan, plan.lone)

    # Recomputing a tile for the backward pass keeps memory at that of one step.
    return _join(map_items(denoise if plan.lone else jax.checkpoint(denoise), pieces, step), plan)


def _cut(
    image: Float[Array, "channels ..."], cuts: tuple[Cut, ...], extent: Any
) -> Float[Array, "tiles channels ..."]:
    tiles = _extended(image, cuts, extent)[None]
    for axis, cut in enumerate(cuts, 2):
        tiles = _cut_axis(tiles, axis, cut)
    return tiles


def _extended(image: Array, cuts: tuple[Cut, ...], extent: Any) -> Array:
    """The image with all that its tiles cover beyond its borders."""
    widths = [(cut.pad, cut.count * cut.core - cut.size + cut.pad) for cut in cuts]
    if extent is None:
        return extend(image, widths, cuts[0].boundary)
    for axis, (cut, (before, after)) in enumerate(zip(cuts, widths, strict=True)):
        source = fold(jnp.arange(-before, cut.size + after), extent[axis], cut.boundary)
        image = jnp.take(image, source, axis + 1, mode="clip")
    return image


def _cut_axis(tiles: Array, axis: int, cut: Cut) -> Array:
    """Replace each tile by its `cut.count` overlapping parts along one axis."""
    starts = range(0, cut.count * cut.core, cut.core)
    parts = jnp.stack([along(tiles, axis, start, start + cut.length) for start in starts], 1)
    return parts.reshape(-1, *parts.shape[2:])


def _join(cores: Float[Array, "tiles channels ..."], plan: Plan) -> Float[Array, "channels ..."]:
    dims = len(plan.cuts)
    grid = cores.reshape(*plan.counts, *cores.shape[1:])
    # To (channels, which tile, where in it, which tile, where in it, ...).
    pairs = [axis for k in range(dims) for axis in (k, dims + 1 + k)]
    image = grid.transpose(dims, *pairs).reshape(-1, *[c.count * c.core for c in plan.cuts])
    return image[:, *[slice(cut.size) for cut in plan.cuts]]

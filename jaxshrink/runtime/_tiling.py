"""Cutting an image into overlapping tiles, and joining their cores."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import AnyArray, along
from jaxshrink.runtime._per_tile import Planes, RawTile
from jaxshrink.runtime._plan import Cut, Plan
from jaxshrink.transforms import extend, fold


def cut(planes: Planes, plan: Plan, true_size: AnyArray | None) -> RawTile:
    """All tiles, along a new first axis. `true_size` is that of an image with padded ends."""

    def tiles_of(plane: Float[Array, "channels ..."]) -> Float[Array, "tiles channels ..."]:
        tiles = _extended(plane, plan.cuts, true_size)[None]
        for axis, cut in enumerate(plan.cuts, 2):
            tiles = _cut_axis(tiles, axis, cut)
        return tiles

    sizes = plan.shape if true_size is None else true_size
    indices = np.array(list(itertools.product(*map(range, plan.counts))), np.int32)
    masks = tuple(
        cut.masks(indices[:, axis, None], sizes[axis]) for axis, cut in enumerate(plan.cuts)
    )
    return RawTile(jax.tree.map(tiles_of, planes), masks)


def join(cores: Float[Array, "tiles channels ..."], plan: Plan) -> Float[Array, "channels ..."]:
    dims = len(plan.cuts)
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


def _cut_axis(tiles: Array, axis: int, cut: Cut) -> Array:
    """Replace each tile by its `cut.count` overlapping parts along one axis."""
    starts = range(0, cut.count * cut.core, cut.core)
    parts = jnp.stack([along(tiles, axis, start, start + cut.length) for start in starts], 1)
    return parts.reshape(-1, *parts.shape[2:])

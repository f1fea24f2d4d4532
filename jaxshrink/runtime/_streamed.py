"""The tiles of an image in host memory, one after the other.

Only the tile's shape is compiled for, and only one tile at a time is converted to floats.
"""

import dataclasses
import itertools

import jax
import numpy as np

from jaxshrink.runtime._host import aligned_empty, to_host
from jaxshrink.runtime._pieces import (
    Piece,
    Planes,
    Scale,
    denoise_in_steps,
    denoise_piece,
    measure_piece,
)
from jaxshrink.runtime._plan import Plan
from jaxshrink.runtime._tile import Tiled


def denoise_streamed(
    model: Tiled, planes: Planes, scale: Scale, plan: Plan, out: np.ndarray
) -> np.ndarray:
    cuts, grid = plan.cuts, list(itertools.product(*map(range, plan.counts)))
    # The compiled code is shared by all images that have such tiles, whatever their size.
    shared = plan._replace(cuts=tuple(dataclasses.replace(cut, size=cut.core) for cut in cuts))
    # One buffer serves every tile: fresh memory costs as much as a fast method does.
    shape = (len(out), *[cut.length for cut in cuts])
    dtypes = (out.dtype, out.dtype, np.dtype(bool))
    buffers = Planes(
        *(x if x is None else aligned_empty(shape, t) for x, t in zip(planes, dtypes, strict=True))
    )

    def piece(index: tuple[int, ...]) -> Piece:
        for runs in itertools.product(*[cut.runs[i] for cut, i in zip(cuts, index, strict=True)]):
            target, source = zip(*runs, strict=True)
            for buffer, plane in zip(buffers, planes, strict=True):
                if plane is not None:
                    buffer[:, *target] = plane[:, *source]
        masks = tuple(cut.masks(i, cut.size) for cut, i in zip(cuts, index, strict=True))
        return Piece(buffers, masks)

    totals = None
    if model._measures and not plan.lone:
        for index in grid:
            part = to_host(measure_piece(model, piece(index), scale, shared))
            totals = part if totals is None else jax.tree.map(np.add, totals, part)
    lone = plan.lone and model._measures  # For the other methods, one program serves both cases.
    for index in grid:
        where = [slice(i * c.core, (i + 1) * c.core) for c, i in zip(cuts, index, strict=True)]
        target = out[:, *where]
        if plan.stepwise:
            core = denoise_in_steps(model, piece(index), scale, shared)
        else:
            core = to_host(denoise_piece(model, piece(index), scale, totals, shared, lone))
        target[...] = core[tuple(map(slice, target.shape))]
    return out

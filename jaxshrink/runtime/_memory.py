"""How much work fits a device, and what to say if it does not."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxshrink import _platform
from jaxshrink._arrays import AnyArray, round_up
from jaxshrink.runtime._devices import on_cpu
from jaxshrink.runtime._layout import Layout
from jaxshrink.runtime._tile import Footprint, Tile, TileDenoiser

# What a plan is for: one program with or without its gradient, or tiles that Python streams.
Work = Literal["gradient", "forward", "stream"]

# An accelerator gets up to this many samples of a batch in host memory at once.
MOST_UPLOADED_SAMPLES = 2**27
_CPU_SAMPLES = 2**15  # They stay in the cache.
_MOST_SAMPLES = 2**26  # More would not make an accelerator any busier.
# What JAX takes of a 16 GB card, for devices that do not say what they have.
_ASSUMED_BYTES = 12 * 10**9
_HOST_BYTES = 2_500_000_000  # for an image, its result and one tile. A process then needs 3 GB.
# The bytes per sample of the arrays that every method passes through.
_LEAST_COST = 256
# Those of estimating the noise, whose windows overlap many times. A tiny item costs as much as one
# of this many samples.
_ESTIMATING_COST, _LEAST_ESTIMATED_SAMPLES = 2048, 1024
_FEWEST_FOR_PARTS = 200 * 200  # On fewer pixels, one program is quicker than a step at a time.


class Room(NamedTuple):
    tile_pixels: int  # the most that a tile may have, with its overlap
    samples_per_step: int  # how many to work on at once, where tiles or images are smaller


def room_for(
    model: TileDenoiser, footprint: Footprint, channels: int, shape: tuple[int, ...], work: Work
) -> Room:
    """A tile has to fit an accelerator's memory, or a CPU's cache."""
    dims = len(shape)
    if not on_cpu():
        leaves, structure = jax.tree.flatten(model)
        cost = _bytes_per_sample(structure, tuple(map(np.shape, leaves)), dims, work == "gradient")
        # The rest is for the images themselves, and in training for the caller's own model.
        samples = int(device_bytes() * (1 / 3 if work == "gradient" else 3 / 4)) // cost
        return Room(samples // channels, min(samples, _MOST_SAMPLES))
    if runs_in_parts(model, shape, work):
        # Its parts fit the cache whatever the tile's size, so only memory limits that. The cost is
        # measured for the cascades: their contexts, and the copies of each channel and of its σ.
        cost = (160 if dims < 3 else 120) + channels * (80 if footprint.uneven_noise else 40)
        spare = max(_HOST_BYTES - 8 * channels * math.prod(shape), _HOST_BYTES // 6)
        return Room(spare // cost, _CPU_SAMPLES)
    # A method that looks far needs larger tiles, or they would be mostly overlap.
    side = max(round(2 ** (18 / dims)), footprint.reach * (12 if dims < 3 else 3))
    pixels = (side + 2 * footprint.reach + 2 * footprint.period) ** dims
    # `vmap` puts a transposition beside each of a pipeline's many matrix products.
    return Room(pixels, 1 if model._is_pipeline else _CPU_SAMPLES)


def runs_in_parts(model: TileDenoiser, shape: tuple[int, ...], work: Work) -> bool:
    is_large = math.prod(shape) > _FEWEST_FOR_PARTS
    return work == "stream" and model._is_pipeline and is_large and on_cpu()


def estimates_per_step(layout: Layout) -> int:
    """For how many items an accelerator can estimate the noise at once."""
    samples = layout.channels * max(math.prod(layout.spatial), _LEAST_ESTIMATED_SAMPLES)
    # It reads a limited number of windows, however large the item is.
    return max(1, device_bytes() // 3 // (_ESTIMATING_COST * min(samples, 2**15)))


def is_uploaded_whole(x: AnyArray) -> bool:
    return not on_cpu() and x.size <= MOST_UPLOADED_SAMPLES


def as_result(out: np.ndarray) -> jax.Array:
    """What was too large to upload stays in host memory."""
    with _platform.on_host(out.size > MOST_UPLOADED_SAMPLES):
        return jax.device_put(out, may_alias=True).block_until_ready()


def device_bytes() -> int:
    stats = _platform.devices(local=True)[0].memory_stats() or {}
    return stats.get("bytes_limit", _ASSUMED_BYTES)


@functools.lru_cache(64)
def _bytes_per_sample(
    structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...], dims: int, for_gradient: bool
) -> int:
    """From the sizes of the arrays that one tile makes. Nothing is compiled or run."""
    model = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(s, np.float32) for s in shapes])
    footprint = model.tile_footprint(dims)
    # A large core, as some methods do less work in the padding.
    side = round_up(16 * footprint.reach + 64, footprint.period) + 2 * footprint.reach
    space = (side,) * dims
    shape = space if footprint.channels == 1 else (footprint.channels, *space)

    def denoise(model: TileDenoiser, pixels: jax.Array) -> jax.Array:
        mask, pads = jnp.ones(space, bool), (footprint.reach,) * dims
        return model._denoise(Tile(pixels=pixels, inside=mask, own=mask, pads=pads), None)

    pixels = jax.ShapeDtypeStruct(shape, np.float32)
    if not for_gradient:  # A step holds its input and its output, and the next one's as well.
        largest = _largest_array(jax.make_jaxpr(denoise)(model, pixels))
        return _LEAST_COST // 2 + 4 * largest // math.prod(shape)
    try:
        kept = jax.eval_shape(lambda *args: jax.vjp(denoise, *args)[1], model, pixels)
    except (TypeError, ValueError, NotImplementedError):  # A rule need not be differentiable.
        return _LEAST_COST
    # The backward pass makes as many temporaries again.
    return _LEAST_COST + 2 * sum(map(_bytes, jax.tree.leaves(kept))) // math.prod(shape)


def _largest_array(program: Any) -> int:
    """Its size in bytes, in a jaxpr and in all that it calls."""
    made = [_bytes(v.aval) for equation in program.eqns for v in equation.outvars]
    called = jax.tree.leaves([equation.params for equation in program.eqns])
    return max([0, *made, *(_largest_array(x) for x in called if hasattr(x, "eqns"))])


def _bytes(x: Any) -> int:
    return x.size * x.dtype.itemsize


class OutOfMemory(jax.errors.JaxRuntimeError, MemoryError):
    """It is JAX's error too, for callers who catch that."""


@contextlib.contextmanager
def explain_memory_errors(remedy: str) -> Iterator[None]:
    """Replace the compiler's pages about a failed allocation by one line."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        signs = ("RESOURCE_EXHAUSTED", "Out of memory")
        if not isinstance(error, MemoryError) and not any(sign in str(error) for sign in signs):
            raise
        raise OutOfMemory(f"out of memory; {remedy}") from None

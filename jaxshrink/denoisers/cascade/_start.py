"""The cascades' first estimate, which is that of the method `generic`."""

from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from jaxshrink.denoisers._haar import Generic
from jaxshrink.runtime import map_items, on_cpu
from jaxshrink.transforms import Haar

START = Haar(levels=4, boundary="valid")


def each_channel(fn: Callable[[PyTree], Array], planes: PyTree) -> Array:
    return map_items(fn, planes, 1 if on_cpu() else len(jax.tree.leaves(planes)[0]))


def generic_start(pixels: Array) -> Array:
    """What `generic` makes of each channel, without `START.margin` pixels at each border."""
    with jax.ensure_compile_time_eval():
        generic = jax.tree.map(lambda leaf: leaf.astype(pixels.dtype), Generic())
    return each_channel(generic._filtered, pixels)

"""Running a long method step by step over a tile, in parts that stay in a CPU's cache.

Tiles overlap by the whole method's reach, but parts only by that of one step. They also keep
several cores busier than the compiler does, as each core has a part to itself.
"""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink._compat import enable_x64
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._host import aligned_empty, keep_freed_memory, to_host

# Arrays of (features, *spatial), by name. Each covers the tile, with a stride of its own.
Grids = dict[str, Any]
_ALIGNMENT = 8  # No grid has a larger stride.


class Step(NamedTuple):
    """One local operation on grids. Lengths are in pixels.

    Attributes:
        run: from weights and the grids that it `reads`, the grids that it makes or replaces.
        reach: how far it looks. It is a multiple of every stride that the step meets.
        samples: how many pixels a part should have at most.
    """

    run: Callable[[Any, Grids], Grids]
    reads: tuple[str, ...]
    reach: int
    samples: int

    def apply(self, weights: Any, grids: Grids, shape: tuple[int, ...]) -> Grids:
        """All grids after this step. NumPy grids are worked on in parts."""
        inputs = {name: grids[name] for name in self.reads if name in grids}
        if on_host(inputs):
            return grids | _in_parts(self, weights, inputs, shape)
        return grids | self.run(weights, inputs)


def on_host(grids: Any) -> bool:
    return all(isinstance(grid, np.ndarray) for grid in jax.tree.leaves(grids))


class _Span(NamedTuple):
    """Along one axis, the pixels that a part reads, and those that it answers for."""

    read: range
    own: range


def _counts(step: Step, shape: tuple[int, ...]) -> list[int]:
    """How many parts each axis is cut into. No core should wait while another does the last."""
    counts = [1] * len(shape)
    while True:
        sides = [size / count for size, count in zip(shape, counts, strict=True)]
        parts, longest = math.prod(counts), sides.index(max(sides))
        idle = parts % _cores() != 0 and parts < 4 * _cores()
        shorter = shape[longest] / (counts[longest] + 1)
        if not (math.prod(sides) > step.samples or idle) or shorter < 6 * max(step.reach, 4):
            return counts
        counts[longest] += 1


def _spans(size: int, count: int, reach: int) -> list[_Span]:
    """All read as many pixels, and so share their compiled code."""
    least = -(-(size + 2 * reach * (count - 1)) // count)
    # An odd multiple: features that lie a power of two apart evict each other from the cache.
    length = min((-(-least // _ALIGNMENT) | 1) * _ALIGNMENT, size)
    spans, done = [], 0
    while done < size:
        first = min(max(done - reach, 0), size - length)
        stop = size if first + length == size else first + length - reach
        spans.append(_Span(range(first, first + length), range(done, stop)))
        done = stop
    return spans


def _in_parts(step: Step, weights: Any, inputs: Grids, shape: tuple[int, ...]) -> Grids:
    by_axis = [_spans(n, k, step.reach) for n, k in zip(shape, _counts(step, shape), strict=True)]
    parts, wide = list(itertools.product(*by_axis)), jax.config.read("jax_enable_x64")
    made: Grids = {}
    keep_freed_memory()

    def run(part: tuple[_Span, ...]) -> None:
        def copied(grid: np.ndarray) -> np.ndarray:
            view = grid[_index([span.read for span in part], shape[0] // grid.shape[1])]
            copy = aligned_empty(view.shape, view.dtype)
            copy[...] = view
            return copy

        with enable_x64(wide):  # A thread does not inherit the caller's setting.
            results = to_host(_compiled(step.run)(weights, jax.tree.map(copied, inputs)))
        within = [range(own.start - read.start, own.stop - read.start) for read, own in part]
        for name, result in results.items():
            stride = len(part[0].read) // result.shape[1]
            with allocating:
                if name not in made:
                    made[name] = np.empty(
                        (len(result), *[n // stride for n in shape]), result.dtype
                    )
            made[name][_index([span.own for span in part], stride)] = result[_index(within, stride)]

    allocating, pool = threading.Lock(), ThreadPoolExecutor(min(_cores(), len(parts)))
    try:
        list(pool.map(run, parts))
    finally:
        pool.shutdown(cancel_futures=True)
    return made


def _index(pixels: list[range], stride: int) -> tuple[slice, ...]:
    return (slice(None), *[slice(r.start // stride, r.stop // stride) for r in pixels])


@functools.cache
def _compiled(run: Callable[[Any, Grids], Grids]) -> Callable[..., Any]:
    return tuned_jit()(run)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

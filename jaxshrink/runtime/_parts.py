"""Running a long method step by step over a tile, in parts that stay in a CPU's cache.

Tiles overlap by the whole method's reach, but parts only by that of one step. They also keep
several cores busier than the compiler does, as each core has a part to itself.
"""

import collections
import functools
import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink._arrays import round_up
from jaxshrink._compat import enable_x64
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._host import aligned_empty, to_host

# Arrays of (features, *spatial), by name. Each covers the tile, with a stride of its own.
Grids = dict[str, Any]
_ALIGNMENT = 8  # No grid has a larger stride.


class Step(NamedTuple):
    """One local operation on grids. Lengths are in pixels.

    Attributes:
        run: from weights and the grids that it `reads`, the grids that it makes or replaces.
        reach: how far it looks. It is a multiple of every stride that the step meets.
        samples: how many pixels make a good part.
    """

    run: Callable[[Any, Grids], Grids]
    reads: tuple[str, ...]
    reach: int
    samples: int

    def apply(self, weights: Any, grids: Grids, shape: tuple[int, ...]) -> Grids:
        """All grids after this step. NumPy grids are worked on in parts, and overwritten."""
        inputs = {name: grids[name] for name in self.reads if name in grids}
        if not on_host(inputs):
            return grids | self.run(weights, inputs)
        return _in_parts(self, weights, inputs, dict(grids), shape)


def on_host(grids: Any) -> bool:
    return all(isinstance(grid, np.ndarray) for grid in jax.tree.leaves(grids))


class _Span(NamedTuple):
    """Along one axis, the pixels that a part reads, and those that it answers for."""

    read: range
    own: range


def _spans(size: int, side: float, reach: int) -> list[_Span]:
    """All read as many pixels, and so share their compiled code."""
    core = round_up(-(-size // max(1, round(size / side))), _ALIGNMENT)
    length, spans = min(core + 2 * reach, size), []
    for start in range(0, size, core):
        first = max(0, min(start - reach, size - length))
        spans.append(_Span(range(first, first + length), range(start, min(start + core, size))))
    return spans


def _in_parts(step: Step, weights: Any, inputs: Grids, out: Grids, shape: tuple[int, ...]) -> Grids:
    side = max(step.samples ** (1 / len(shape)), 6 * step.reach)
    by_axis = [_spans(size, side, step.reach) for size in shape]
    parts, wide = list(itertools.product(*by_axis)), jax.config.read("jax_enable_x64")

    def run(part: tuple[_Span, ...]) -> Grids:
        def copied(grid: np.ndarray) -> np.ndarray:
            view = grid[_index([span.read for span in part], shape[0] // grid.shape[1])]
            copy = aligned_empty(view.shape, view.dtype)
            copy[...] = view
            return copy

        with enable_x64(wide):  # A thread does not inherit the caller's setting.
            return to_host(_compiled(step.run)(weights, jax.tree.map(copied, inputs)))

    def store(part: tuple[_Span, ...], results: Grids) -> None:
        for name, result in results.items():
            stride = len(part[0].read) // result.shape[1]
            if name not in out:
                out[name] = np.empty((len(result), *[n // stride for n in shape]), result.dtype)
            within = [range(own.start - read.start, own.stop - read.start) for read, own in part]
            out[name][_index([span.own for span in part], stride)] = result[_index(within, stride)]

    # A result replaces its input only when the last part that reads there has finished.
    lag = 2 * sum(math.prod(map(len, by_axis[axis + 1 :])) for axis in range(len(shape)))
    waiting = collections.deque[tuple[tuple[_Span, ...], Grids]]()
    pool = ThreadPoolExecutor(min(_cores(), len(parts)))
    try:
        for finished in zip(parts, pool.map(run, parts), strict=True):
            waiting.append(finished)
            if len(waiting) > lag:
                store(*waiting.popleft())
    finally:
        pool.shutdown(cancel_futures=True)
    for finished in waiting:
        store(*finished)
    return out


def _index(pixels: list[range], stride: int) -> tuple[slice, ...]:
    return (slice(None), *[slice(r.start // stride, r.stop // stride) for r in pixels])


@functools.cache
def _compiled(run: Callable[[Any, Grids], Grids]) -> Callable[..., Any]:
    return tuned_jit()(run)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

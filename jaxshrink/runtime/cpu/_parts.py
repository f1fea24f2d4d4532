"""Running a pipeline step by step over a tile, in parts that stay in a CPU's cache.

Tiles overlap by the whole method's reach, but parts only by that of one step. They also keep
several cores busier than the compiler does, as each core has a part to itself.
"""

import functools
import operator
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxshrink._arrays import round_up, to_host
from jaxshrink.runtime._compile import jit_for_parts
from jaxshrink.runtime._devices import cores, for_a_thread
from jaxshrink.runtime._pipeline import Call, Grids, Pipeline, Step
from jaxshrink.runtime.cpu._patchwork import Index, Patchwork, Spans, spans_by_axis

# The pipelines, with their shapes and types, whose steps have been compiled.
_compiled_ahead: set[Hashable] = set()


class _Pass(NamedTuple):
    """Steps that run one after the other on each part, so that it is cut out only once."""

    calls: list[Call]
    spans: Spans


def run_pipeline(pipeline: Pipeline, grids: PyTree, result: str, part_pixels: int) -> PyTree:
    """The grid `result`. NumPy grids go through the steps in parts of about this many pixels."""
    if not all(isinstance(grid, np.ndarray) for grid in grids.values()):
        return pipeline.run(grids)[result]
    _keep_freed_memory()
    shape = max(grid.shape[1:] for grid in grids.values())
    passes = _passes(pipeline, shape, part_pixels)
    with ThreadPoolExecutor(cores() + 2) as pool:  # The spare ones copy while the others compute.
        _compile_ahead(passes, grids, shape, pool)
        if np.prod(shape) <= part_pixels:  # Nothing is copied, and no step waits for Python.
            return to_host(_made_by([call for one in passes for call in one.calls], grids)[result])
        state = {name: Patchwork.whole(grid, shape) for name, grid in grids.items()}
        for done, one in enumerate(passes, 1):
            later = [step.reads for other in passes[done:] for step, _ in other.calls]
            _run_pass(one, state, {result}.union(*later), pool)
    return state[result].joined()


@functools.cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones and fetches no new pages."""
    np.empty(31 * 2**20, np.uint8)


def _passes(pipeline: Pipeline, shape: tuple[int, ...], part_pixels: int) -> list[_Pass]:
    groups: list[list[Call]] = []
    for step, weights in (*pipeline.before, *_each_round(pipeline.rounds), *pipeline.after):
        # A step that looks at no neighbours joins the pass before it, and adds no overlap.
        if step.reach or not groups:
            groups.append([])
        groups[-1].append((step, weights))

    def spans_for(first: Step) -> Spans:
        """Passes that start with the same step are cut alike, so that it is compiled only once."""
        stride = max(step.stride for calls in groups if calls[0][0] == first for step, _ in calls)
        reach = round_up(first.reach, stride)
        return spans_by_axis(shape, reach, part_pixels * first.part_size, cores())

    return [_Pass(calls, spans_for(calls[0][0])) for calls in groups]


def _each_round(rounds: Sequence[Call]) -> Iterator[Call]:
    # NumPy takes the weights apart without compiling anything.
    stacked = to_host([weights for _, weights in rounds])
    for number in range(len(jax.tree.leaves(stacked)[0]) if rounds else 0):
        weights = jax.tree.map(operator.itemgetter(number), stacked)
        yield from zip([step for step, _ in rounds], weights, strict=True)


def _made_by(calls: list[Call], grids: PyTree) -> Grids:
    """The grids that the steps make. JAX returns them at once, and computes them later."""
    made: Grids = {}
    for step, weights in calls:
        made |= jit_for_parts(step.run)(step.read_from(grids | made), weights)
    return made


def _run_pass(one: _Pass, state: dict[str, Patchwork], needed: set[str], pool: Executor) -> None:
    """Replace the grids in `state` that the pass makes, and keep only those that are `needed`."""
    indices = list(np.ndindex(*map(len, one.spans)))
    reads = {name for step, _ in one.calls for name in step.reads if name in state}
    inputs = {name: state[name].room_for(one.spans) for name in reads}

    def fill(index: Index) -> None:
        for name, grid in inputs.items():
            grid.fill(index, state[name])

    # All parts get their overlaps before any of them is overwritten.
    list(pool.map(fill, indices))
    state |= inputs
    outputs = {name: grid for name, grid in inputs.items() if grid.patches.flags.writeable}

    @for_a_thread
    def run(index: Index) -> None:
        made = to_host(_made_by(one.calls, {n: grid.patches[index] for n, grid in inputs.items()}))
        for name in needed.intersection(made):
            patch = made[name]
            if name not in outputs:  # If two threads get here, the first one's array is kept.
                outputs.setdefault(name, Patchwork.empty(one.spans, patch.shape, patch.dtype))
            outputs[name].patches[index] = patch

    list(pool.map(run, indices))
    state |= outputs
    for name in state.keys() - needed:
        del state[name]


def _compile_ahead(
    passes: list[_Pass], grids: PyTree, shape: tuple[int, ...], pool: Executor
) -> None:
    """Compile the steps side by side. In their turn, each would keep the other cores idle."""
    kinds = tuple((name, grid.shape, grid.dtype) for name, grid in grids.items())
    key = kinds, tuple((step, one.spans) for one in passes for step, _ in one.calls)
    if key in _compiled_ahead:
        return
    _compiled_ahead.add(key)

    def resized(grid: PyTree, old: Sequence[int], new: Sequence[int]) -> jax.ShapeDtypeStruct:
        sides = [n * to // of for n, to, of in zip(grid.shape[1:], new, old, strict=True)]
        return jax.ShapeDtypeStruct((grid.shape[0], *sides), grid.dtype)

    compiling = {}
    for one in passes:
        part = [len(spans[0].read) for spans in one.spans]
        for step, weights in one.calls:
            if (step, *part) not in compiling:
                read = {n: resized(x, shape, part) for n, x in step.read_from(grids).items()}
                lowered = jit_for_parts(step.run).lower(read, weights)
                # JAX keeps the program, and finds it when the function is called.
                compiling[step, *part] = pool.submit(for_a_thread(type(lowered).compile), lowered)
                grids = grids | {n: resized(x, part, shape) for n, x in lowered.out_info.items()}
    for future in compiling.values():
        future.result()

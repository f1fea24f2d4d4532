"""A long method as a sequence of local steps on named arrays."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
from jaxtyping import Array, PyTree

from jaxshrink._arrays import materialise_on_cpu

# Arrays of (features, *spatial), by name. Each covers the tile, with a stride of its own.
Grids = dict[str, Array]
# From some grids and its weights, the grids that a step makes or replaces.
Operation = Callable[[Grids, PyTree], Grids]


class Step(NamedTuple):
    """An operation, with what a CPU needs to know to run it on parts of a tile."""

    run: Operation
    reads: tuple[str, ...]  # the grids that it may use
    reach: int  # how far it looks, in pixels
    stride: int  # that of the coarsest grid that it reads or makes, in pixels
    part_size: int  # how large its parts may be, as a multiple of the usual size

    def read_from(self, grids: Grids) -> Grids:
        return {name: grids[name] for name in self.reads if name in grids}


def step(
    *reads: str, reach: int = 0, stride: int = 1, part_size: int = 1
) -> Callable[[Operation], Step]:
    """A decorator that makes a `Step`."""
    return lambda run: Step(run, reads, reach, stride, part_size)


# A step, and its weights.
Call = tuple[Step, PyTree]


class Pipeline(NamedTuple):
    """Some steps, then a round of steps several times over, and then some more."""

    before: Sequence[Call]
    rounds: Sequence[Call] = ()  # Their weights have a first axis, with an entry for each round.
    after: Sequence[Call] = ()
    changing: tuple[str, ...] = ()  # the grids that a round may replace

    def run(self, grids: Grids) -> Grids:
        """All grids after the last step."""
        grids = _through(self.before, grids)
        if not self.rounds:
            return _through(self.after, grids)
        steps, stacked = zip(*self.rounds, strict=True)

        # A gradient then holds one round at a time, and tiles can be larger.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one_round(state: Grids, weights: PyTree) -> tuple[Grids, None]:
            made = _through(zip(steps, weights, strict=True), grids | state)
            return {name: made[name] for name in state}, None

        state = {name: grids[name] for name in self.changing if name in grids}
        return _through(self.after, grids | jax.lax.scan(one_round, state, stacked)[0])


def _through(calls: Iterable[Call], grids: Grids) -> Grids:
    for step, weights in calls:
        # A step that recurs is traced only once. If its results are stored, it also compiles to the
        # same kernels each time.
        made = jax.jit(step.run)(step.read_from(grids), weights)
        grids = grids | jax.tree.map(materialise_on_cpu, made)
    return grids

"""L-BFGS by jaxopt, which is unmaintained and warns on import. This is its only use.

The objective streams its data from Python, so it cannot be part of a compiled solver. Instead the
solver proposes a point and is handed the loss and gradient there, in one launch for each point.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

_MOST_TRIALS = 12


class _LineSearch(NamedTuple):
    solver_state: Any  # jaxopt's curvature pairs, and the loss and gradient where the line starts
    direction: Array
    step: Array
    too_short: Array
    too_long: Array


def iterates(evaluate: Callable[[Any], Any], x: np.ndarray) -> Iterator[np.ndarray]:
    """The points that L-BFGS accepts. `evaluate` gives the loss and the gradient at a point."""
    search = _begin(*evaluate(x))
    while True:
        trials = []
        for _ in range(_MOST_TRIALS):
            point = x + np.asarray(search.step) * np.asarray(search.direction)
            loss, gradient = evaluate(point)
            trials.append((loss, point))
            search, accepted = _advance(search, loss, gradient)
            if accepted:
                break
        else:  # Go on from the best point on the line, and forget the curvature.
            point = min(trials, key=lambda trial: trial[0])[1]
            search = _begin(*evaluate(point))
        yield (x := point)


def _solver(loss: Array, gradient: Array, step: ArrayLike) -> Any:
    """One that takes a step of this length, and finds this loss and gradient there."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    options = {"value_and_grad": True, "stepsize": lambda _: step, "implicit_diff": False}
    return jaxopt.LBFGS(lambda _: (loss, gradient), **options)


def _new_line(state: Any) -> _LineSearch:
    direction = _solver(state.value, state.grad, 1.0).update(0 * state.grad, state).params
    return _LineSearch(state, direction, *jnp.array([1, 0, np.inf], direction.dtype))


@jax.jit
def _begin(loss: Array, gradient: Array) -> _LineSearch:
    return _new_line(_solver(loss, gradient, 1.0).init_state(0 * gradient))


@jax.jit
def _advance(search: _LineSearch, loss: Array, gradient: Array) -> tuple[_LineSearch, Array]:
    """Accept the step if it meets the weak Wolfe conditions, or else bisect or lengthen it."""
    state, direction, step, too_short, too_long = search
    descent, descent_there = jnp.sum(state.grad * direction), jnp.sum(gradient * direction)
    is_long = ~(loss <= state.value + 1e-4 * step * descent)
    is_short = ~is_long & (descent_there < 0.9 * descent)
    low, high = jnp.where(is_short, step, too_short), jnp.where(is_long, step, too_long)
    retried = _LineSearch(state, direction, jnp.minimum((low + high) / 2, 4 * step), low, high)
    moved = _new_line(_solver(loss, gradient, step).update(0 * gradient, state).state)
    accepted = ~is_long & ~is_short
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, retried), accepted

"""L-BFGS by jaxopt, which is unmaintained and warns on import. This is its only use.

The objective streams its data from Python, so it cannot be part of a compiled solver. Instead the
solver proposes a point and is handed the loss and gradient there. One launch does that for all
the fits that run side by side.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import to_host
from jaxshrink._compat import QUICK_TO_COMPILE

# After this many trials on a line, any lower point will do. After twice as many, it is given up.
_PATIENCE = 7
# How far the first trial moves a parameter, while nothing is known of the curvature.
_FIRST_MOVE = 0.2


class _LineSearch(NamedTuple):
    solver_state: Any  # jaxopt's curvature pairs, and the loss and gradient where the line starts
    direction: Array
    step: Array
    too_short: Array
    too_long: Array
    trials: Array


def iterates(
    evaluate: Callable[[np.ndarray], tuple[Any, Any]], points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """After each trial: its points, which fits accept theirs, and which have stalled.

    `points` has a row for each fit, and `evaluate` gives their losses and gradients.
    """
    search = to_host(_begin_each(*evaluate(points)))
    while True:
        trials = points + search.step[:, None] * search.direction
        search, accepted, stalled = to_host(_advance_each(search, *evaluate(trials)))
        points = np.where(accepted[:, None], trials, points)
        yield trials, accepted, stalled


def _solver(loss: Array, gradient: Array, step: ArrayLike) -> Any:
    """One that takes a step of this length, and finds this loss and gradient there."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    options = {"value_and_grad": True, "stepsize": lambda _: step, "implicit_diff": False}
    return jaxopt.LBFGS(lambda _: (loss, gradient), **options)


def _new_line(state: Any) -> _LineSearch:
    direction = _solver(state.value, state.grad, 1.0).update(0 * state.grad, state).params
    return _LineSearch(state, direction, *jnp.array([1, 0, np.inf, 0], direction.dtype))


def _begin(loss: Array, gradient: Array) -> _LineSearch:
    state = _solver(loss, gradient, 1.0).init_state(0 * gradient)
    step = _FIRST_MOVE / jnp.maximum(abs(gradient).max(), 1e-12)
    return _LineSearch(state, -gradient, step, *jnp.array([0, np.inf, 0], gradient.dtype))


def _advance(search: _LineSearch, loss: Array, gradient: Array) -> tuple[_LineSearch, Array, Array]:
    """Accept the step if it meets the weak Wolfe conditions, or else shorten or lengthen it."""
    state, direction, step, too_short, too_long, trials = search
    descent, descent_there = jnp.sum(state.grad * direction), jnp.sum(gradient * direction)
    is_long = ~((loss < state.value) & (loss <= state.value + 1e-4 * step * descent))
    is_short = ~is_long & (descent_there < 0.9 * descent)
    is_good = ~is_long & ~is_short
    is_good_enough, has_failed = is_short & (trials >= _PATIENCE), trials >= 2 * _PATIENCE

    low, high = jnp.where(is_short, step, too_short), jnp.where(is_long, step, too_long)
    # The share of the step at which a parabola through both ends is lowest.
    share = jnp.nan_to_num(-step * descent / (2 * (loss - state.value - step * descent)))
    other = jnp.where(low > 0, jnp.minimum((low + high) / 2, 4 * step), step * share.clip(0.1, 0.5))
    retried = _LineSearch(state, direction, other, low, high, trials + 1)
    moved = _new_line(_solver(loss, gradient, step).update(0 * gradient, state).state)
    # The remembered curvature may be what misled the line, so a restart forgets it.
    restarted = _begin(*_choose(is_good_enough, (loss, gradient), (state.value, state.grad)))

    following = _choose(is_good, moved, _choose(is_good_enough | has_failed, restarted, retried))
    accepted = is_good | is_good_enough
    return following, accepted, has_failed & ~accepted & (state.iter_num == 0)


def _choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


# These are small, and optimising them would take longer than it saves.
_compiled = functools.partial(jax.jit, compiler_options=QUICK_TO_COMPILE)
_begin_each, _advance_each = _compiled(jax.vmap(_begin)), _compiled(jax.vmap(_advance))

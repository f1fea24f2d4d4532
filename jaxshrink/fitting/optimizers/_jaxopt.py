"""The only use of jaxopt, which is unmaintained and warns on import."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxtyping import Array


def iterates(value_and_grad: Callable[[Array], tuple[Array, Array]], x: Array) -> Iterator[Array]:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    solver: Any = jaxopt.LBFGS(
        value_and_grad,
        value_and_grad=True,
        jit=False,
        implicit_diff=False,
        linesearch_init="current",
        max_stepsize=1e3,
        maxls=12,
    )
    state = solver.init_state(x)
    while True:
        # Every line search starts from the quasi-Newton step itself.
        x, state = solver.update(x, state._replace(stepsize=0 * state.stepsize + 1))
        yield x

"""Optimisers that see the whole data set at every step: L-BFGS and a derivative-free search."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from jaxshrink._arrays import AnyArray
from jaxshrink.fitting._objective import Objective
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.fitting.optimizers import _jaxopt


class FlatObjective:
    """An objective over one vector, scaled by `scale` so that tolerances have no unit."""

    def __init__(self, objective: Objective, scale: float | None = None) -> None:
        self.objective = objective
        model = objective.model
        # A method may offer coordinates in which its loss has fewer flat regions.
        self._coordinates = model._fit_coordinates()
        start, self._unravel = ravel_pytree(self._coordinates._unconstrain())
        self.start = np.asarray(start)
        self._evaluate = functools.lru_cache(8)(self._evaluate_bytes)
        first = self._evaluate(self.start.tobytes())
        if not np.isfinite(first[0]) or not np.isfinite(first[1]).all():
            raise ValueError(
                "the loss or its gradient is not finite at the starting parameters; look in the "
                "rule for a division by zero, or the root or logarithm of zero"
            )
        self.first = first[0]
        self.scale = scale or abs(self.first) or 1.0

    def _evaluate_bytes(self, x: bytes) -> tuple[float, np.ndarray]:
        params = self.params(np.frombuffer(x, self.start.dtype))
        with jax.disable_jit(False):
            loss, grad = self.objective(params, with_gradient=True, coordinates=self._coordinates)
        return float(loss), np.concatenate([np.ravel(g) for g in jax.tree.leaves(grad)])

    def params(self, x: ArrayLike) -> PyTree:
        return self._unravel(jnp.asarray(x, self.start.dtype))

    def loss(self, x: ArrayLike) -> float:
        return float(self.objective(self.params(x), coordinates=self._coordinates))

    def loss_and_gradient(self, x: ArrayLike) -> tuple[float, np.ndarray]:
        """The loss, and its gradient over `scale`."""
        value, gradient = self._evaluate(np.asarray(x, self.start.dtype).tobytes())
        return value, gradient / self.scale

    def value_and_grad(self, x: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.loss_and_gradient(x)
        if not np.isfinite([value, *gradient]).all():  # Make the line search retreat.
            value, gradient = self.first + 1e3 * self.scale, np.zeros_like(gradient)
        change = (value - self.first) / self.scale
        return np.asarray(change, x.dtype), np.asarray(gradient, x.dtype)

    def result(self, x: ArrayLike, losses: list[float], converged: bool, message: str) -> FitResult:
        if self._coordinates is not self.objective.model:
            # The coordinates may have moved the start far. The fit is judged against the caller's.
            given = np.asarray(ravel_pytree(self._coordinates._unconstrain(exact=True))[0])
            at_given = self.loss_and_gradient(given)[0]
            if at_given <= losses[-1]:
                x, losses = given, [*losses, at_given]
            losses = [at_given, *losses[1:]]
        model = self._coordinates._constrain(self.params(x))
        return FitResult(
            denoiser=model, losses=np.array(losses), converged=converged, message=message
        )


def _optax_iterates(value_and_grad: Callable[[Any], Any], x: np.ndarray) -> Iterator[np.ndarray]:
    import optax

    def both(x: AnyArray) -> tuple[Array, Array]:
        return jax.device_put(value_and_grad(x))

    value = jax.custom_vjp(lambda x: both(x)[0])
    value.defvjp(both, lambda gradient, cotangent: (cotangent * gradient,))
    linesearch = optax.scale_by_zoom_linesearch(10, initial_guess_strategy="one")
    solver = optax.lbfgs(linesearch=linesearch)
    state = solver.init(x)
    while True:
        loss, grad = both(x)
        # The objective streams its data from Python, so the solver's loops must stay there too.
        with jax.disable_jit():
            updates, state = solver.update(grad, state, x, value=loss, grad=grad, value_fn=value)
        yield (x := x + np.asarray(updates))


def lbfgs(
    flat: FlatObjective, library: str, steps: int, tolerance: float, progress: Progress
) -> FitResult:
    """Stops when the gradient, or the progress of two steps, is small against the loss."""
    x, losses = flat.start, [flat.first]
    source = _jaxopt.iterates if library == "jaxopt" else _optax_iterates
    iterates, fresh = source(flat.value_and_grad, x), True
    while (size := np.linalg.norm(flat.loss_and_gradient(x)[1])) > tolerance:
        if len(losses) > 2 and losses[-3] - losses[-1] < 1e-2 * tolerance * flat.scale:
            break
        if len(losses) > steps:
            return flat.result(x, losses, False, f"{steps} steps were too few; raise steps")
        candidate = next(iterates)
        if not (loss := flat.loss_and_gradient(candidate)[0]) < losses[-1]:
            if fresh:
                break
            # The remembered curvature may be what misled the step.
            iterates, fresh = source(flat.value_and_grad, x), True
            continue
        x, fresh = candidate, False
        losses.append(loss)
        progress(len(losses) - 1, loss)
    if size > 30 * tolerance:
        message = f"the line search stalled at a gradient of {size:.1g}; try optimizer='search'"
        return flat.result(x, losses, False, message)
    return flat.result(x, losses, True, f"the relative gradient is {size:.1g}")


def search(flat: FlatObjective, steps: int, tolerance: float, progress: Progress) -> FitResult:
    """Nelder and Mead's simplex, for parameters such as a hard threshold that have no gradient."""
    from scipy.optimize import minimize

    losses, seen = [flat.first], set()

    def value(x: np.ndarray) -> float:
        seen.add(loss := flat.loss(x))
        return loss / flat.scale if np.isfinite(loss) else np.inf

    def record(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun * flat.scale)
        progress(len(losses) - 1, losses[-1])

    spread = 0.1 * np.maximum(abs(flat.start), 1)
    options = {
        "initial_simplex": np.vstack([flat.start, flat.start + np.diag(spread)]),
        "maxiter": steps,
        "xatol": spread.min() / 8,
        "fatol": tolerance,
    }
    found = minimize(value, flat.start, method="Nelder-Mead", callback=record, options=options)
    if len(seen) == 1:
        message = "the loss does not change near the starting parameters; start from others"
        return flat.result(flat.start, losses, False, message)
    message = (
        "the simplex has closed" if found.success else f"{steps} steps were too few; raise steps"
    )
    return flat.result(found.x, losses, bool(found.success), message)

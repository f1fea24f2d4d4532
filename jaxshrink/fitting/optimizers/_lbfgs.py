"""L-BFGS for one fit or several side by side: when each stops, and why."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import AnyArray
from jaxshrink.fitting._result import FitResult, Progress, Status, out_of_steps
from jaxshrink.fitting.optimizers import _jaxopt
from jaxshrink.fitting.optimizers._flat import FlatObjective, Losses, Points, Which
from jaxshrink.fitting.optimizers._plateau import FLAT_START, UNUSUAL_SIZE, probe


def lbfgs(
    flat: FlatObjective, library: str, steps: int, tolerance: float, progress: Progress
) -> list[FitResult]:
    """Each fit descends until it stops, and goes on if that was only a plateau."""
    fits = _Fits(flat, steps, tolerance, progress)
    iterates = _jaxopt.iterates if library == "jaxopt" else _optax_iterates
    going_on, is_flat = flat.every, ~flat.every
    while going_on.any():
        fits.descend(iterates, going_on)
        suspects = fits.suspects() & going_on[:, None]
        probed = probe(flat, fits.points, fits.losses, fits.gradients, suspects, tolerance)
        going_on, is_flat = probed.is_lower, is_flat | probed.is_flat
        if going_on.any():
            fits.move(going_on, probed.points, *flat.losses_and_gradients(probed.points, going_on))
    endings = [FLAT_START if flat_here else fits.ending(k) for k, flat_here in enumerate(is_flat)]
    return flat.results(fits.points, fits.histories, endings)


class _Fits:
    """Where each fit stands."""

    def __init__(
        self, flat: FlatObjective, steps: int, tolerance: float, progress: Progress
    ) -> None:
        self._flat, self._steps, self._tolerance, self._progress = flat, steps, tolerance, progress
        self.points, self.gradients = flat.start.copy(), flat.first_gradient.copy()
        self.histories = [[loss] for loss in flat.first]
        self._steepest = abs(self.gradients)  # so far, for each parameter

    @property
    def losses(self) -> Losses:
        return np.array([history[-1] for history in self.histories])

    def descend(self, iterates: Callable[..., Iterator[Any]], which: Which) -> None:
        flat, scale, dtype = self._flat, self._flat.scale(self.losses), self.points.dtype
        running, before = which & ~self._has_stopped(), self.losses
        latest = self.points.copy(), before, self.gradients.copy()

        def evaluate(points: Points) -> tuple[Losses, Points]:
            """Without units, and as a change, which float32 holds more exactly."""
            nonlocal latest
            if not np.array_equal(points, latest[0]):
                latest = np.array(points), *flat.losses_and_gradients(np.array(points), running)
            change = np.minimum((latest[1] - before) / scale, 1e3)
            return change.astype(dtype), (latest[2] / scale[:, None]).astype(dtype)

        trials = iterates(evaluate, self.points.copy())
        while running.any():
            points, accepted, stalled = next(trials)
            evaluate(points)
            self.move(accepted & running, *latest)
            running = running & ~stalled & ~self._has_stopped()

    def move(self, which: Which, points: Points, losses: Losses, gradients: Points) -> None:
        self.points[which], self.gradients[which] = points[which], gradients[which]
        self._steepest = np.maximum(self._steepest, abs(self.gradients))
        for fit in np.flatnonzero(which):
            self.histories[fit].append(losses[fit])
            self._progress(len(self.histories[fit]) - 1, float(losses[fit]))

    def suspects(self) -> np.ndarray:
        """The parameters that may be on a plateau, of fits that have steps left."""
        slack = self._tolerance * self._flat.scale(self.losses)[:, None]
        is_far = abs(self.points) > UNUSUAL_SIZE
        is_level = np.where(is_far, abs(self.gradients), self._steepest) <= slack
        return is_level & ~self._is_out_of_steps()[:, None]

    def ending(self, fit: int) -> tuple[Status, str]:
        size = self._gradient_sizes()[fit]
        if size > self._tolerance and self._is_out_of_steps()[fit]:
            return out_of_steps(self._steps)
        if size > 30 * self._tolerance:
            message = f"the line search stalled at a gradient of {size:.1g}; try optimizer='search'"
            return "stalled", message
        return "converged", f"the relative gradient is {size:.1g}"

    def _gradient_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.gradients, axis=1) / self._flat.scale(self.losses)

    def _is_out_of_steps(self) -> Which:
        return np.array([len(history) > self._steps for history in self.histories])

    def _has_stopped(self) -> Which:
        """The gradient, or the gain of two steps, is small against the loss."""
        gains = np.array([h[-3] - h[-1] if len(h) > 2 else np.inf for h in self.histories])
        is_slow = gains < 1e-2 * self._tolerance * self._flat.scale(self.losses)
        return (self._gradient_sizes() <= self._tolerance) | is_slow | self._is_out_of_steps()


def _optax_iterates(evaluate: Callable[[Any], Any], points: Points) -> Iterator[Any]:
    """As `_jaxopt.iterates`, for a single fit."""
    import optax

    def both(x: AnyArray) -> tuple[Array, Array]:
        losses, gradients = evaluate(np.asarray(x)[None])
        return jax.device_put((losses[0], gradients[0]))

    value = jax.custom_vjp(lambda x: both(x)[0])
    value.defvjp(both, lambda gradient, cotangent: (cotangent * gradient,))
    linesearch = optax.scale_by_zoom_linesearch(10, initial_guess_strategy="one")
    solver, [x] = optax.lbfgs(linesearch=linesearch), points
    state, is_fresh, (loss, grad) = solver.init(x), True, both(x)
    while True:
        # The objective streams its data from Python, so the solver's loops must stay there too.
        with jax.disable_jit():
            updates, state = solver.update(grad, state, x, value=loss, grad=grad, value_fn=value)
        trial = x + np.asarray(updates)
        is_lower = bool((there := both(trial))[0] < loss)
        yield trial[None], np.array([is_lower]), np.array([is_fresh and not is_lower])
        if is_lower:
            x, (loss, grad), is_fresh = trial, there, False
        else:  # The remembered curvature may be what misled the step.
            state, is_fresh = solver.init(x), True

"""An objective as a function of plain vectors, for the optimisers that see all data at once."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxshrink.fitting._objective import Objective
from jaxshrink.fitting._result import FitResult, Status, ended

# Several fits of one model can run side by side, each at a noise level of its own.
Points = Float[np.ndarray, "fits parameters"]
Losses = Float[np.ndarray, " fits"]
Which = Bool[np.ndarray, " fits"]


class FlatObjective:
    """One fit to the objective's examples, or with `sigmas` one fit for each of them.

    Tolerances are shares of `scale`, which by default follows the loss itself. Without
    `with_gradient`, none is computed, and it is given as 0.
    """

    def __init__(
        self,
        objective: Objective,
        sigmas: Sequence[float] | None = None,
        scale: float | None = None,
        with_gradient: bool = True,
    ) -> None:
        self._with_gradient = with_gradient
        self.objective, self._sigmas, self._scale = objective, sigmas, scale
        # A method may offer coordinates in which its loss has fewer flat regions.
        self._coordinates = objective.model._fit_coordinates()
        params = jax.device_get(self._coordinates._unconstrain())
        self._shapes = [np.shape(leaf) for leaf in params]
        self.every = np.ones(1 if sigmas is None else len(sigmas), bool)
        self.start = self._for_every_fit(params)
        self.first, self.first_gradient = self.losses_and_gradients(self.start, self.every)
        if not np.isfinite(self.first).all():
            raise ValueError(
                "the loss or its gradient is not finite at the starting parameters; look in the "
                "rule for a division by zero, or the root or logarithm of zero"
            )

    def scale(self, losses: Losses) -> Losses:
        if self._scale:
            return np.full(len(losses), self._scale)
        first = np.where(self.first != 0, abs(self.first), 1)
        return np.clip(abs(losses), 1e-4 * first, first)  # The least loss may be 0.

    def losses_and_gradients(self, points: Points, which: Which) -> tuple[Losses, Points]:
        """For the fits in `which`. Where either is not finite, the loss is infinite."""
        if not self._with_gradient:
            return np.array([self.loss(point) for point in points]), np.zeros_like(points)
        losses, leaves = self._evaluate(points, which)
        gradients = np.concatenate([leaf.reshape(len(points), -1) for leaf in leaves], 1)
        finite = np.isfinite(losses) & np.isfinite(gradients).all(1)
        return np.where(finite, losses, np.inf), np.where(finite[:, None], gradients, 0)

    def loss(self, point: Float[np.ndarray, " parameters"]) -> float:
        """That of a single fit, without the work for a gradient."""
        loss = float(self.objective(self._params(point[None])[0], coordinates=self._coordinates))
        return loss if np.isfinite(loss) else np.inf

    def results(
        self, points: Points, histories: list[list[float]], endings: list[tuple[Status, str]]
    ) -> list[FitResult]:
        """From each fit's last point, its losses so far, and why it ended."""
        if self._coordinates is not self.objective.model:
            # The coordinates may have moved the start far. The fit is judged against the caller's.
            given = self._for_every_fit(self._coordinates._unconstrain(exact=True))
            for fit, loss in enumerate(self.losses_and_gradients(given, self.every)[0]):
                if loss <= histories[fit][-1]:
                    points[fit] = given[fit]
                    histories[fit].append(loss)
                histories[fit][0] = loss
        params = self._params(points)
        models = [self._coordinates._constrain(jax.device_put(p)) for p in params]
        return [ended(*e, m, h) for e, m, h in zip(endings, models, histories, strict=True)]

    def _evaluate(self, points: Points, which: Which) -> PyTree:
        params, coordinates = self._params(points), self._coordinates
        with jax.disable_jit(False):
            if self._sigmas is not None:
                return self.objective.by_sigma(params, coordinates, self._sigmas, which)
            one = self.objective(params[0], with_gradient=True, coordinates=coordinates)
        return jax.tree.map(lambda x: np.asarray(x)[None], one)

    def _for_every_fit(self, params: PyTree) -> Points:
        return np.tile(np.concatenate([np.ravel(leaf) for leaf in params]), (len(self.every), 1))

    def _params(self, points: Points) -> list[PyTree]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        pieces = (np.split(point, ends) for point in points.astype(self.start.dtype))
        return [list(map(np.reshape, parts, self._shapes)) for parts in pieces]

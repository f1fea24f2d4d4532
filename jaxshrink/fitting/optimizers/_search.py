"""Nelder and Mead's simplex, for parameters such as a hard threshold that have no gradient."""

from typing import Any

import numpy as np

from jaxshrink.fitting._result import FitResult, Progress, Status, out_of_steps
from jaxshrink.fitting.optimizers._flat import FlatObjective
from jaxshrink.fitting.optimizers._plateau import FLAT_START, UNUSUAL_SIZE, probe


def search(flat: FlatObjective, steps: int, tolerance: float, progress: Progress) -> FitResult:
    from scipy.optimize import minimize

    point, losses, seen = flat.start[0], [flat.first[0]], []
    scale = flat.scale(flat.first)[0]

    def value(x: np.ndarray) -> float:
        seen.append(flat.loss(x) / scale)
        return seen[-1]

    def record(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun * scale)
        progress(len(losses) - 1, losses[-1])

    ending: tuple[Status, str] = out_of_steps(steps)
    while len(losses) <= steps:
        spread = 0.1 * np.maximum(abs(point), 1)
        options = {
            "initial_simplex": np.vstack([point, point + np.diag(spread)]),
            "maxiter": steps + 1 - len(losses),
            "xatol": spread.min() / 8,
            "fatol": tolerance,
        }
        seen.clear()
        found = minimize(value, point, method="Nelder-Mead", callback=record, options=options)
        point = found.x
        if not found.success:
            break
        here, hardly_changed = point[None], np.ptp(seen) < 3 * tolerance
        suspects = hardly_changed | (abs(here) > UNUSUAL_SIZE)
        probed = probe(flat, here, np.array([found.fun * scale]), 0 * here, suspects, tolerance)
        if not probed.is_lower[0]:
            ending = FLAT_START if probed.is_flat[0] else ("converged", "the simplex has closed")
            break
        point = probed.points[0]
        losses.append(flat.loss(point))
        progress(len(losses) - 1, losses[-1])
    return flat.results(point[None], [losses], [ending])[0]

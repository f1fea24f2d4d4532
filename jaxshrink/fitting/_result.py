"""What a fit returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxshrink._checks import warn
from jaxshrink.denoisers import Denoiser

# Called with the step, counted from 1, and its loss.
Progress = Callable[[int, float], None]
Status = Literal["converged", "out of steps", "diverged", "flat start", "stalled", "no gain"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FitResult:
    """A fitted denoiser and how the fit went.

    Attributes:
        denoiser: the best one found, which may be the start.
        losses: the objective at the start and after each step. For stochastic descent, each
            step's batch loss.
        converged: whether the fit reached a minimum. False also comes with a warning.
        message: why the optimiser stopped, and what to do about it.
        validation: the loss on held-out data by step, where the fit was judged on some.
        status: "converged", "out of steps", "diverged", "flat start", "stalled" or "no gain".
    """

    denoiser: Denoiser
    losses: Float[np.ndarray, " steps"]
    converged: bool
    message: str
    validation: dict[int, float] = dataclasses.field(default_factory=dict)
    status: Status | None = None  # None in a result that an older version pickled


def ended(
    status: Status,
    message: str,
    denoiser: Denoiser,
    losses: Sequence[float] | np.ndarray,
    validation: dict[int, float] | None = None,
) -> FitResult:
    return FitResult(
        denoiser=denoiser,
        losses=np.array(losses),
        converged=status == "converged",
        message=message,
        validation=validation or {},
        status=status,
    )


def out_of_steps(steps: int) -> tuple[Status, str]:
    return "out of steps", f"{steps} steps were too few, as the loss is still falling; raise steps"


def reported(result: FitResult) -> FitResult:
    if not result.converged:
        warn(f"the fit did not converge: {result.message}", RuntimeWarning)
    return result


def no_progress(step: int, loss: float) -> None:
    pass

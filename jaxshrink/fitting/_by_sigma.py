"""A fit for each of several noise levels, side by side where the optimiser allows it."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

from jaxtyping import Array

from jaxshrink._keys import key_data
from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting import _fit, _held_out
from jaxshrink.fitting._examples import Examples
from jaxshrink.fitting._images import Images
from jaxshrink.fitting._losses import Supervised
from jaxshrink.fitting._objective import Objective
from jaxshrink.fitting._result import FitResult, no_progress, reported
from jaxshrink.fitting.optimizers._choice import TOLERANCE, chosen_optimizer, lacks_gradient
from jaxshrink.fitting.optimizers._flat import FlatObjective
from jaxshrink.fitting.optimizers._lbfgs import lbfgs
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import on_cpu


def in_groups(sigmas: Sequence[float]) -> list[Sequence[float]]:
    """Even groups to fit side by side. A CPU gains more by starting from the previous group."""
    count = math.ceil(len(sigmas) / (8 if on_cpu() else 32))
    size = math.ceil(len(sigmas) / count)
    return [sigmas[start : start + size] for start in range(0, len(sigmas), size)]


def fit_each(
    start: Denoiser,
    images: Images,
    sigmas: Sequence[float],
    key: Array,
    noise: NoiseModel,
    chunk_size: int | None,
) -> Iterator[FitResult]:
    """What `fit` gives for each σ on its own."""
    model, error = _fit.starting_model(start, images), Supervised(noise)
    examples = Examples(images, sigmas[:1], key_data(key), chunk_size)
    options: dict[str, Any] = {"key": key, "noise": noise, "chunk_size": chunk_size}
    if len(sigmas) > 1 and chosen_optimizer(None, model, error, examples) is None:
        steps = _fit.checked_steps(model, None, descent=False)
        flat = FlatObjective(Objective(model, error, examples), sigmas)
        if not lacks_gradient(flat):
            results = lbfgs(flat, "jaxopt", steps, TOLERANCE, no_progress)
            for sigma, result in zip(sigmas, results, strict=True):
                if _held_out.could_overfit(model, images):
                    judged = _held_out.with_new_noise(dataclasses.replace(examples, sigmas=[sigma]))
                    judge = Objective(model, error, judged).of_model
                    result = _held_out.no_worse(result, model, judge)
                yield reported(result)
            return
        options["optimizer"] = "search"
    for sigma in sigmas:  # The fit for the previous σ is a close start.
        result = _fit.fit(start, images, sigmas=[sigma], **options)
        start = result.denoiser
        yield result

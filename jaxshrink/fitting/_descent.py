"""Stochastic descent with optax, with validation, checkpoints and resumption."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._checkpoint import Checkpoint, Run
from jaxshrink.fitting._chunks import Example, stacked
from jaxshrink.fitting._objective import Loss, chunk_sum
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.runtime import mesh_of, to_host, tuned_jit


def descend(
    model: Denoiser,
    loss: Loss,
    batch: Callable[[int], list[Example]],
    optimizer: Any,
    *,
    steps: int,
    validate: Callable[[Any], float] | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> FitResult:
    """Take `steps` steps, each on `batch(step)`. Returns the parameters that validate best."""
    import optax

    mesh, model = mesh_of(jax.devices()), jax.device_get(model)
    optimizer = optax.with_extra_args_support(optimizer)

    @tuned_jit("count")
    def update(free: Any, state: Any, chunk: Example, count: int) -> tuple[Any, Any, Any]:
        def mean_loss(free: Any, gradient: bool = False) -> Any:
            total = chunk_sum(loss, mesh, gradient, model, free, chunk)
            return jax.tree.map(lambda x: x / count, total)

        # Line searches try further points on the same batch, with or without the gradient.
        value_fn = jax.custom_vjp(lambda free: mean_loss(free))
        value_fn.defvjp(
            lambda free: mean_loss(free, gradient=True),
            lambda slope, cotangent: (jax.tree.map(lambda x: cotangent * x, slope),),
        )
        value, slope = mean_loss(free, gradient=True)
        extra = {"value": value, "grad": slope, "value_fn": value_fn}
        change, state = optimizer.update(slope, state, free, **extra)
        return optax.apply_updates(free, change), state, value

    def take_step(free: Any, memory: Any, step: int) -> tuple[Any, Any, float]:
        examples = batch(step)
        chunk = stacked(examples, len(examples), mesh)
        free, memory, value = update(free, memory, chunk, len(examples))
        return free, memory, float(to_host(value))

    free = jax.device_get(model._to_free())
    run = Run(free, jax.device_get(optimizer.init(free)), best=free, losses=[], validation={})
    free, memory, best, losses, scores = checkpoint.restore(run, take_step) if checkpoint else run
    if validate and not scores:
        scores[0] = validate(free)
    interval = min(max(steps // 10, 1), 1000)

    def result(converged: bool, message: str) -> FitResult:
        return FitResult(
            denoiser=model._from_free(jax.device_put(jax.device_get(best))),
            losses=np.array(losses),
            converged=converged,
            message=message,
            validation=scores,
        )

    for step in range(len(losses) + 1, steps + 1):
        free, memory, value = take_step(free, memory, step)
        losses.append(value)
        if not np.isfinite(losses[-1]):
            return result(False, f"the loss is not finite at step {step}; lower learning_rate")
        if step % interval == 0 or step == steps:
            if validate:
                scores[step] = validate(free)
            if not validate or scores[step] <= min(scores.values()):
                best = free
            if checkpoint:
                checkpoint.store(Run(free, memory, best, losses, scores), take_step)
        progress(step, losses[-1])
    if scores and min(scores, key=scores.__getitem__) == 0:
        return result(False, "no step beat the start on validation, so the start is returned")
    return result(True, f"all {steps} steps were taken")

"""Stochastic descent with optax, with validation, checkpoints and resumption."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxshrink._arrays import to_host
from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._examples import Example, stacked
from jaxshrink.fitting._objective import Loss, chunk_sum
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.fitting.optimizers._checkpoint import Checkpoint, Run, StepResult
from jaxshrink.runtime import mesh_of, tuned_jit


def descend(
    model: Denoiser,
    loss: Loss,
    batch: Callable[[int], list[Example]],
    optimizer: Any,
    *,
    steps: int,
    validate: Callable[[PyTree], float] | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> FitResult:
    """Take `steps` steps, each on `batch(step)`. Returns the parameters that validate best."""
    import optax

    mesh, model = mesh_of(jax.devices()), jax.device_get(model)
    optimizer = optax.with_extra_args_support(optimizer)

    @tuned_jit("count")
    def update(params: PyTree, state: PyTree, chunk: Example, count: int) -> tuple[PyTree, ...]:
        def mean_loss(params: PyTree, with_gradient: bool = False) -> Any:
            total = chunk_sum(loss, mesh, with_gradient, model, params, chunk)
            return jax.tree.map(lambda x: x / count, total)

        # Line searches try further points on the same batch, with or without the gradient.
        value_fn = jax.custom_vjp(lambda params: mean_loss(params))
        value_fn.defvjp(
            lambda params: mean_loss(params, with_gradient=True),
            lambda gradient, cotangent: (jax.tree.map(lambda x: cotangent * x, gradient),),
        )
        value, gradient = mean_loss(params, with_gradient=True)
        extra = {"value": value, "grad": gradient, "value_fn": value_fn}
        change, state = optimizer.update(gradient, state, params, **extra)
        norm = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(change)))
        return optax.apply_updates(params, change), state, value, norm

    def take_step(params: PyTree, optimizer_state: PyTree, step: int) -> StepResult:
        examples = batch(step)
        chunk = stacked(examples, len(examples), mesh)
        params, optimizer_state, *numbers = update(params, optimizer_state, chunk, len(examples))
        return StepResult(params, optimizer_state, *map(float, to_host(numbers)))

    params = jax.device_get(model._unconstrain())
    run = Run(params, jax.device_get(optimizer.init(params)), best=params, losses=[], validation={})
    if checkpoint:
        run = checkpoint.restore(run, take_step)
    params, optimizer_state, best, losses, scores = run
    if validate and not scores:
        scores[0] = validate(params)
    interval = min(max(steps // 10, 1), 1000)

    def result(converged: bool, message: str) -> FitResult:
        return FitResult(
            denoiser=model._constrain(jax.device_put(jax.device_get(best))),
            losses=np.array(losses),
            converged=converged,
            message=message,
            validation=scores,
        )

    for step in range(len(losses) + 1, steps + 1):
        params, optimizer_state, value, _ = take_step(params, optimizer_state, step)
        losses.append(value)
        if not np.isfinite(losses[-1]):
            return result(False, f"the loss is not finite at step {step}; lower learning_rate")
        if step % interval == 0 or step == steps:
            if validate:
                scores[step] = validate(params)
            if not validate or scores[step] <= min(scores.values()):
                best = params
            if checkpoint:
                checkpoint.store(Run(params, optimizer_state, best, losses, scores), take_step)
        progress(step, losses[-1])
    if scores and min(scores, key=scores.__getitem__) == 0:
        return result(False, "no step beat the start on validation, so the start is returned")
    return result(True, f"all {steps} steps were taken")

"""Stochastic descent with optax, with validation, checkpoints and resumption."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._chunks import Example, stacked
from jaxshrink.fitting._objective import Loss, chunk_sum
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.io import read_archive, write_archive
from jaxshrink.runtime import mesh_of, to_host, tuned_jit

CHECKPOINT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Where a run's state is kept, and the settings that a run must have to continue it."""

    path: Path
    settings: dict[str, Any]

    def restore(self, state: Any) -> tuple[Any, list[float], dict[int, float]]:
        if not self.path.exists():
            return state, [], {}
        header, arrays = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION)
        ours = json.loads(json.dumps(self.settings))
        different = [name for name in ours if header["settings"].get(name) != ours[name]]
        leaves, structure = jax.tree.flatten(state)
        stored = [arrays[f"state/{i}"] for i in range(len(arrays) - 1)]
        if not different and list(map(np.shape, stored)) != list(map(np.shape, leaves)):
            different = ["optimizer"]
        if different:
            raise ValueError(
                f"{self.path} is from a fit with another {', '.join(different)}; repeat that "
                "fit's settings, or choose another checkpoint"
            )
        scores = {int(step): score for step, score in header["validation"].items()}
        return jax.tree.unflatten(structure, stored), arrays["losses"].tolist(), scores

    def store(self, state: Any, losses: list[float], scores: dict[int, float]) -> None:
        if jax.process_index() == 0:
            arrays = {f"state/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state))}
            header = {"settings": self.settings, "validation": scores}
            write_archive(
                self.path, "checkpoint", CHECKPOINT_VERSION, header, arrays | {"losses": losses}
            )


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

    free = jax.device_get(model._to_free())
    state: Any = jax.device_get((free, optimizer.init(free), free))
    state, losses, scores = checkpoint.restore(state) if checkpoint else (state, [], {})
    free, memory, best = state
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
        examples = batch(step)
        chunk = stacked(examples, len(examples), mesh)
        free, memory, value = update(free, memory, chunk, len(examples))
        losses.append(float(to_host(value)))
        if not np.isfinite(losses[-1]):
            return result(False, f"the loss is not finite at step {step}; lower learning_rate")
        if step % interval == 0 or step == steps:
            if validate:
                scores[step] = validate(free)
            if not validate or scores[step] <= min(scores.values()):
                best = free
            if checkpoint:
                checkpoint.store((free, memory, best), losses, scores)
        progress(step, losses[-1])
    if scores and min(scores, key=scores.__getitem__) == 0:
        return result(False, "no step beat the start on validation, so the start is returned")
    return result(True, f"all {steps} steps were taken")

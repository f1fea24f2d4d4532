"""What the deep cascades' recipes share: their sizes, their optimiser and their files."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import optax

import jaxshrink as js
from jaxshrink.cli import check_choice, progress, say
from jaxshrink.fitting import default_optimizer


@dataclasses.dataclass(frozen=True)
class Recipe:
    channels: int
    width: int
    coarse_width: int
    stages: int
    steps: int
    learning_rate: float
    decay: float = 0.02  # of the context's matrices, per step and unit of learning rate

    def untrained(self, name: str, **fields: Any) -> Any:
        """The method of this name, in this size and with random weights."""
        size = {n: getattr(self, n) for n in ("channels", "width", "coarse_width", "stages")}
        shipped: Any = js.load(name, **fields)
        return shipped.reinitialised(jax.random.key(0), **size)

    def optimizer(self, model: Any) -> Any:
        """The default of `fit`, with a weight decay that fades as its rate does."""
        plain = default_optimizer(self.learning_rate, self.steps)
        decays = [
            not name.endswith(("analysis", "synthesis", "bias")) for name in sorted(model.weights)
        ]

        def update(gradients: Any, state: Any, weights: Any) -> tuple[Any, Any]:
            step = state[-1].count  # The schedule of the rate keeps it.
            decay = self.decay * self.learning_rate * (1 - step / self.steps)
            changes, state = plain.update(gradients, state)
            each = zip(changes, weights, decays, strict=True)
            return [change - decay * is_decayed * w for change, w, is_decayed in each], state

        return optax.GradientTransformation(plain.init, update)


def train(
    model: Any, recipe: Recipe, task: js.Task, checkpoint: Path
) -> tuple[Any, dict[str, Any]]:
    """The trained model, and the notes for its file. `task.validate` gives minus the decibels."""
    notes = {**task.notes, "recipe": dataclasses.asdict(recipe)}
    with progress(recipe.steps) as update:
        result = js.fit(
            model,
            dataclasses.replace(task, notes=notes),
            key=jax.random.key(0),
            optimizer=recipe.optimizer(model),
            steps=recipe.steps,
            checkpoint=checkpoint,
            progress=lambda step, loss: update(step, f"{checkpoint.stem}, loss {loss:.3f}"),
        )
    if result.status == "diverged":
        raise ValueError(f"{checkpoint.stem} was not saved: {result.message}")
    decibels = -min(result.validation.values())
    say(f"{checkpoint.stem}: {decibels:.3f} dB on validation")
    return result.denoiser, notes | {"validation_db": decibels}


def train_and_save(
    module: str,
    trained: Callable[[Recipe, Path, Path], tuple[Any, dict[str, Any]]],
    recipes: Mapping[str, Recipe],
    models: tuple[str, ...],
    folders: tuple[Path, Path, Path],
) -> None:
    """Save `trained(recipe, BSDS500, checkpoint)` for each model, with the command that made it.

    The `folders` hold the data, the parameter files and the checkpoints.
    """
    data, out, checkpoints = folders
    for name in models:
        check_choice("model", name, recipes)
    for name in models:
        model, notes = trained(recipes[name], data / "BSDS500", checkpoints / f"{name}.checkpoint")
        command = f"python -m experiments.{module} --models {name}"
        js.save(model, out / f"{name}.safetensors", notes=notes | {"command": command})

"""The loop that trains the deep cascades. It resumes from its checkpoint."""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import optax

import jaxshrink as js
from jaxshrink.cli import check_choice, say
from jaxshrink.fitting import default_optimizer
from jaxshrink.runtime import cores, tuned_jit
from jaxshrink.storage import read_archive, write_archive

_EVERY = 1000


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


def train(
    model: Any,
    recipe: Recipe,
    loss: Callable[[Any, Any], Any],
    batch: Callable[[int], Any],
    validate: Callable[[Any], dict[str, float]],
    checkpoint: Path,
    notes: dict[str, Any],
) -> tuple[Any, dict[str, Any]]:
    """Descend on the mean of `loss(model, crop)` over the crops of `batch(step)`."""
    notes = notes | {"recipe": dataclasses.asdict(recipe)}
    optimizer = default_optimizer(recipe.learning_rate, recipe.steps)

    def decayed(name: str, weight: Any, step: Any) -> Any:
        if name.endswith(("analysis", "synthesis", "bias")):
            return weight
        return weight * (1 - recipe.decay * recipe.learning_rate * (1 - step / recipe.steps))

    gradient_of = tuned_jit()(jax.grad(loss))

    @tuned_jit()
    def update(
        model: Any, optimizer_state: Any, gradients: list[Any], step: Any
    ) -> tuple[Any, Any]:
        mean = jax.tree.map(lambda *each: sum(each) / len(each), *gradients)
        change, optimizer_state = optimizer.update(mean, optimizer_state)
        model = model.replace(weights={n: decayed(n, w, step) for n, w in model.weights.items()})
        return optax.apply_updates(model, change), optimizer_state

    state, done = (model, optimizer.init(model)), 0
    if checkpoint.exists():
        header, arrays = read_archive(checkpoint, "deep-training", 1)
        if header["notes"] != notes:
            raise ValueError(f"{checkpoint} is from another recipe; delete it to start anew")
        leaves = [arrays[str(i)] for i in range(len(arrays))]
        state, done = jax.tree.unflatten(jax.tree.structure(state), leaves), header["steps"]

    for step in range(done, recipe.steps):
        gradients = _for_each_crop(gradient_of, state[0], batch(step))
        state = jax.block_until_ready(update(*state, gradients, step))
        if (step + 1) % min(_EVERY, recipe.steps // 2) == 0:
            model = state[0].replace()  # This refuses weights that are not finite.
            arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state))}
            write_archive(
                checkpoint, "deep-training", 1, {"notes": notes, "steps": step + 1}, arrays
            )
            scores = ", ".join(f"{name} {value:.3f}" for name, value in validate(model).items())
            say(f"step {step + 1}: {scores}")
    return state[0].replace(), notes | {"validation": validate(state[0])}


def _for_each_crop(function: Callable[[Any, Any], Any], model: Any, crops: Any) -> list[Any]:
    """One crop stays in the cache, and is too small to share. So each core takes its own."""

    def result(index: int) -> Any:
        return jax.block_until_ready(function(model, jax.tree.map(lambda x: x[index], crops)))

    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(result, range(len(jax.tree.leaves(crops)[0]))))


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

"""Train the shipped cascade-deep models on white noise. Run it again to resume.

The data and the loss are those of `train_cascade`, with 10.1 billion pixels in grey and 2.0 billion
in colour. On one core, a billion take about two hours in grey and up to three in colour. One crop
in seven is a drawing, mostly of a facade, since the photographs lack repeated structure.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from PIL import Image

import jaxshrink as js
from experiments._support.common import main, noisy, psnr
from experiments._support.recipes import Recipe, train, train_and_save
from experiments._support.scenes import LUMA, Scenes, log_uniform, random_crop
from jaxshrink.cli import check_choice
from jaxshrink.data import content_digest
from jaxshrink.pretrained import FOLDER
from jaxshrink.runtime import to_opponent

# The odds of a photograph as it is, of one that is scaled down, and of each drawn kind.
SCENES = {"photograph": 0.78, "smaller": 0.07, "facades": 0.13, "shapes": 0.015, "text": 0.005}
# The odds of each range of σ, within which its logarithm is drawn evenly.
SigmaRanges = dict[tuple[float, float], float]


class Round(NamedTuple):
    """It goes on from the round before, and its rate falls to 0, so each gives a usable model.

    The training photographs are JPEG files, and lack the finest detail. A share of the crops,
    `faint`, therefore gets grain that has to be kept, and noise that is weaker than this grain.
    """

    recipes: dict[str, Recipe]
    batch: int
    sigma_ranges: SigmaRanges
    faint: float = 0
    side: int = 80  # of a crop. In a larger one, less of the work is on the padding.


def recipes(grey_steps: int, colour_steps: int, rate: float) -> dict[str, Recipe]:
    """A model with no steps sits the round out."""
    both = {
        "cascade-deep": Recipe(1, 32, 72, 7, grey_steps, rate),
        "cascade-deep-colour": Recipe(3, 40, 56, 7, colour_steps, rate),
    }
    return {name: recipe for name, recipe in both.items() if recipe.steps}


_FIRST_SIGMAS: SigmaRanges = {(12, 30): 0.25, (9, 55): 0.63, (1, 110): 0.1, (0.01, 1): 0.02}
_LATER_SIGMAS: SigmaRanges = {(12, 22): 0.3, (10, 55): 0.59, (1, 110): 0.1, (0.01, 1): 0.01}
ROUNDS = {
    1: Round(recipes(22_000, 9_000, 2e-3), batch=8, sigma_ranges=_FIRST_SIGMAS),
    2: Round(recipes(11_000, 6_500, 1.3e-3), batch=16, sigma_ranges=_LATER_SIGMAS, faint=0.025),
    3: Round(recipes(15_000, 0, 1.7e-3), batch=16, sigma_ranges=_LATER_SIGMAS, faint=0.025),
    4: Round(recipes(0, 7_000, 1.3e-3), batch=8, sigma_ranges=_LATER_SIGMAS, faint=0.025, side=128),
    5: Round(
        recipes(23_000, 0, 1.5e-3), batch=8, sigma_ranges=_LATER_SIGMAS, faint=0.025, side=128
    ),
    6: Round(
        recipes(25_000, 0, 1.3e-3), batch=8, sigma_ranges=_LATER_SIGMAS, faint=0.025, side=128
    ),
}


class Crop(NamedTuple):
    """Padded as the runtime pads an image, and in units of σ."""

    noisy: Any
    clean: Any
    inside: Any
    sigma: Any


def clean_crop(photographs: Any, scenes: Scenes, side: int, rng: np.random.Generator) -> np.ndarray:
    kind = str(rng.choice(list(SCENES), p=list(SCENES.values())))
    photograph = photographs[rng.integers(len(photographs))]
    if kind == "photograph":
        crop = random_crop(photograph, side, rng)
    elif kind == "smaller":
        larger = random_crop(photograph, round(side * rng.uniform(1.1, 2)), rng).astype(np.uint8)
        crop = np.asarray(Image.fromarray(larger).resize((side, side), Image.Resampling.LANCZOS))
    else:
        crop = getattr(scenes, kind)(rng)
    return np.rot90(crop, int(rng.integers(4)))[:: rng.choice([1, -1])].astype(np.float32)


def with_noise(
    clean: np.ndarray,
    sizes: np.ndarray,
    sigma_ranges: SigmaRanges,
    border: int,
    rng: np.random.Generator,
) -> Crop:
    """`clean` is cut down to `sizes`, as an image's sides need not be multiples of a period."""
    low, high = list(sigma_ranges)[rng.choice(len(sigma_ranges), p=list(sigma_ranges.values()))]
    sigma = np.float32(log_uniform(rng, low, high))
    widths = [(border, border + whole - n) for whole, n in zip(clean.shape[1:], sizes, strict=True)]
    clean = (clean[:, *map(slice, sizes)] - clean.mean()) / sigma
    noisy = clean + rng.standard_normal(clean.shape, np.float32)
    noisy, clean = (np.pad(x, [(0, 0), *widths], "symmetric") for x in (noisy, clean))
    return Crop(noisy, clean, np.pad(np.ones(sizes, bool), widths), sigma)


def training_crop(
    clean: np.ndarray, sizes: np.ndarray, plan: Round, border: int, rng: np.random.Generator
) -> Crop:
    sigma_ranges = plan.sigma_ranges
    if plan.faint and rng.random() < plan.faint:
        grain = log_uniform(rng, 0.3, 3)
        clean = clean + np.float32(grain) * rng.standard_normal(clean.shape, np.float32)
        sigma_ranges = {(grain / 50, grain / 2): 1}
    return with_noise(clean, sizes, sigma_ranges, border, rng)


def loss(model: Any, crop: Crop) -> Any:
    """About √(MSE / σ), under which a decibel counts alike at every σ."""
    tile = js.Tile(pixels=to_opponent(crop.noisy), inside=crop.inside, own=crop.inside, pads=())
    grids = model.start(tile)
    estimate = model.forward(grids, None)
    dropped = (crop.clean.shape[-1] - estimate.shape[-1]) // 2
    clean = to_opponent(crop.clean)[:, *[slice(dropped, -dropped)] * (estimate.ndim - 1)]
    error = estimate - clean
    return jnp.sqrt(jnp.mean(error**2, where=grids["inside"]) * jnp.maximum(crop.sigma, 3))


def trained(
    number: int, out: Path, recipe: Recipe, bsds: Path, checkpoint: Path
) -> tuple[Any, dict[str, Any]]:
    colour, before = recipe.channels == 3, out / f"{checkpoint.stem}.safetensors"
    plan = ROUNDS[number]
    side = plan.side
    model: Any = recipe.untrained("cascade-deep") if number == 1 else js.load(before)
    training = js.dataset(bsds, "train", colour=True)
    photographs = [photograph.astype(np.uint8) for photograph in training]
    scenes, border = Scenes(photographs, side), model.tile_footprint(2).border
    held_out = list(js.dataset(bsds, "validation", colour=colour, crop=256))

    def batch(step: int, _: Any) -> list[Crop]:
        rng = np.random.default_rng([number - 1, step])
        pictures = [clean_crop(photographs, scenes, side, rng) for _ in range(plan.batch)]
        planes = [np.moveaxis(x, -1, 0) if colour else (x @ LUMA).round()[None] for x in pictures]
        sizes = side - rng.integers(8, size=(plan.batch, 2)) * (rng.random((plan.batch, 2)) < 0.2)
        return [training_crop(x, n, plan, border, rng) for x, n in zip(planes, sizes, strict=True)]

    def validate(model: Any) -> float:
        axis = -1 if colour else None
        results = [model(noisy(x, 25, i), 25, channel_axis=axis) for i, x in enumerate(held_out)]
        return -float(np.mean(list(map(psnr, results, held_out))))

    notes = {"training": f"BSDS500 train and test, {content_digest(training)}, and drawn scenes"}
    task = js.Task(batch=batch, loss=loss, validate=validate, notes=notes)
    return train(model, recipe, task, checkpoint)


def run(
    data: Path,
    models: tuple[str, ...] = tuple(ROUNDS[1].recipes),
    rounds: tuple[int, ...] = tuple(ROUNDS),
    out: Path = FOLDER,
    checkpoints: Path = Path("results/cascade"),
) -> None:
    """Train the shipped cascade-deep models on white noise. Run it again to resume.

    Args:
        data: the folder that holds BSDS500.
        models: cascade-deep, cascade-deep-colour or both.
        rounds: which to run. All but the first start from the file in `out`.
        out: where the parameter files go.
        checkpoints: where the state of training is kept.
    """
    for number in rounds:
        check_choice("round", number, ROUNDS)
    for name in models:
        check_choice("model", name, ROUNDS[1].recipes)
    for number in rounds:
        one_round = functools.partial(trained, number, out)
        folders = data, out, checkpoints / f"round-{number}"
        planned = ROUNDS[number].recipes
        taking_part = tuple(name for name in models if name in planned)
        train_and_save("train_deep_cascade", one_round, planned, taking_part, folders)


if __name__ == "__main__":
    main(run)

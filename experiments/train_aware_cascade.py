"""Train the shipped cascade-aware models on simulated noise. Run it again to resume.

Run `train_noise_reader` first, whose scenes and noise this shares. The models get the true spectrum
if the noise comes from a kernel. Otherwise they get the estimate, with a further error of 15 % in
σ, so that they learn to cope with such errors. A step takes four crops of 64×64. Grey takes 16,000
steps and colour 24,000, about 40 and 65 minutes on one core.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxshrink as js
from experiments._support.common import main
from experiments._support.recipes import Recipe, train, train_and_save
from experiments._support.scenes import Scenes
from experiments._support.simulation import KERNEL_SIDE, KINDS, Pair, simulate
from jaxshrink.data import content_digest
from jaxshrink.denoisers import AwareCascade
from jaxshrink.noise import HALO, along_curve, autocorrelation, profile_of
from jaxshrink.pretrained import FOLDER
from jaxshrink.runtime import opponent_sigmas, to_opponent, tuned_jit
from jaxshrink.transforms import extend

SIDE, CROP, RIM = 192, 64, AwareCascade.rim
# Each crop of a batch comes from a picture of its own, and a picture gives a crop to eight steps.
BATCH, USES = 4, 8
HELD_OUT = 48
RECIPES = {
    "cascade-aware": Recipe(1, 40, 56, 7, steps=16_000, learning_rate=3e-3),
    "cascade-aware-colour": Recipe(3, 48, 64, 5, steps=24_000, learning_rate=3e-3),
}
# By the number of channels, the odds of each of KINDS.
MIX = {1: (0.2, 0.32, 0.05, 0.41, 0.02), 3: (0.68, 0.05, 0.07, 0.18, 0.02)}
# Real noise is estimated less well than simulated noise. This is the spread of log σ that is added.
ESTIMATION_ERROR = 0.15


class Prepared(NamedTuple):
    """A picture as the stages see it, with a grid for its target."""

    grids: Any
    correlation: Any
    start_error: Any  # the squared error of the start, over the whole picture


def described(pair: Pair, rng: np.random.Generator) -> tuple[Any, Any, Any, Any]:
    """σ, the autocorrelation, a map and the curves: known for a kernel, and else estimated."""
    if pair.kernel is not None and pair.sigma is not None:
        channels, sigma = len(pair.noisy), pair.sigma.mean()
        correlation = autocorrelation(pair.kernel[None]).repeat(channels, 0)
        return np.full(channels, sigma), correlation, pair.sigma / sigma, None
    profile: Any = profile_of(js.estimate_noise(pair.noisy, channel_axis=0))
    # With as many lags as a kernel's, so that both fit into one batch.
    spare = KERNEL_SIDE - profile.kernels.shape[-1]
    correlation = np.pad(profile.correlation(), [(0, 0), (spare, spare), (spare, spare)])
    factor = np.exp(ESTIMATION_ERROR * rng.normal())
    curves = profile.curves._replace(bias=profile.curves.bias / factor)
    return factor * profile.sigma, correlation, None, curves


@tuned_jit()
def prepare(model: Any, clean: Any, noisy: Any, description: Any) -> Prepared:
    """What the runtime and the start do. Neither has anything to learn."""
    sigma, correlation, sigma_map, curves = description
    sigma, border = sigma[:, None, None], model.tile_footprint(2).border

    def padded(x: Any, width: int) -> Any:
        return extend(x, [(width, width)] * 2, "mirror")

    def in_noise_units(x: Any, border: int) -> Any:
        return to_opponent(jnp.where(sigma > 0, padded(x, border) / sigma, 0))

    target = clean
    if curves is None:
        sigma_map = padded(jnp.broadcast_to(sigma_map, noisy.shape), border)
    else:
        sigma_map = curves.sigma_map(padded(noisy, border + HALO))
        for _ in range(2):  # The runtime takes the noise's mean off afterwards.
            target = clean + sigma * along_curve(curves.knots, curves.bias, target)
    pixels, noise_map = in_noise_units(noisy, border), opponent_sigmas(sigma_map)
    inside = jnp.ones(pixels.shape[1:], bool)
    tile = js.Tile(
        pixels=pixels,
        inside=inside,
        own=inside,
        pads=(border, border),
        noise_map=noise_map,
        correlation=correlation,
    )
    grids = model.start(tile)
    grids["target"] = in_noise_units(target, RIM)
    # An error of half a grey level is as good as none.
    error = jnp.mean((grids["start"] - grids["target"]) ** 2) + 0.25 / sigma.max() ** 2
    return Prepared(grids, correlation, error)


def pictures(model: Any, scenes: Scenes, seed: tuple[int, ...], count: int) -> list[Prepared]:
    made = []
    for index in range(count):
        rng = np.random.default_rng([*seed, index])
        while True:
            pair = simulate(scenes, rng.choice(KINDS, p=MIX[model.channels]), model.channels, rng)
            description = jax.tree.map(np.float32, described(pair, rng))
            if description[0].max() > 0.02:  # Nothing can be learned from a blank picture.
                break
        made.append(jax.device_get(prepare(model, pair.clean, pair.noisy, description)))
    return made


def crops(prepared: list[Prepared], rng: np.random.Generator) -> list[Prepared]:
    def crop(picture: Prepared) -> Prepared:
        y, x = (slice(at, at + CROP + 2 * RIM) for at in rng.integers(SIDE - CROP + 1, size=2))
        return picture._replace(grids={name: grid[:, y, x] for name, grid in picture.grids.items()})

    return list(map(crop, prepared))


def relative_error(model: Any, picture: Prepared) -> Any:
    """The squared error over that of the start, so that every kind of picture counts alike."""
    inside = jnp.pad(picture.grids["inside"][0, RIM:-RIM, RIM:-RIM], RIM)[None]
    grids = picture.grids | {"inside": inside}
    error = model.forward(grids, picture.correlation) - grids["target"]
    return jnp.mean(error**2, where=inside) / picture.start_error


def loss(model: Any, crop: Prepared) -> Any:
    return jnp.sqrt(relative_error(model, crop) + 0.01)


def trained(recipe: Recipe, bsds: Path, checkpoint: Path) -> tuple[Any, dict[str, Any]]:
    sets = [js.dataset(bsds, split, colour=True) for split in ("train", "validation")]
    untrained, scenes = recipe.untrained("cascade-aware"), Scenes(sets[0], SIDE)
    held_out = pictures(untrained, Scenes(sets[1], SIDE), (1,), HELD_OUT)
    score = tuned_jit()(relative_error)

    @functools.lru_cache(1)
    def group(index: int) -> list[Prepared]:
        """Pictures for several steps, taken in turns so that consecutive steps differ."""
        return pictures(untrained, scenes, (0, index), 8 * BATCH)

    def batch(step: int, _: Any) -> list[Prepared]:
        return crops(group(step // (8 * USES))[step % 8 :: 8], np.random.default_rng([2, step]))

    def validate(model: Any) -> float:
        return float(np.mean([10 * np.log10(score(model, picture)) for picture in held_out]))

    notes = {
        "training": f"simulated noise on BSDS500 train and test, {content_digest(sets[0])}",
        "mix": dict(zip(KINDS, MIX[recipe.channels], strict=True)),
        "misreading": ESTIMATION_ERROR,
    }
    task = js.Task(batch=batch, loss=loss, validate=validate, notes=notes)
    return train(untrained, recipe, task, checkpoint)


def run(
    data: Path,
    models: tuple[str, ...] = tuple(RECIPES),
    out: Path = FOLDER,
    checkpoints: Path = Path("results/cascade"),
) -> None:
    """Train the shipped cascade-aware models on simulated noise. Run it again to resume.

    Args:
        data: the folder that holds BSDS500.
        models: cascade-aware, cascade-aware-colour or both.
        out: where the parameter files go.
        checkpoints: where the state of training is kept.
    """
    train_and_save("train_aware_cascade", trained, RECIPES, models, (data, out, checkpoints))


if __name__ == "__main__":
    main(run)

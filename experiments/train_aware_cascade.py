"""Train the shipped cascade-aware models on simulated noise. Run it again to resume."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxshrink as js
from experiments._common import main
from experiments._scenes import Scenes
from experiments._simulation import KINDS, Pair, simulate
from jaxshrink._arrays import centred, pad_last
from jaxshrink._checks import check_choice
from jaxshrink.cli._terminal import say
from jaxshrink.denoisers import AwareCascade
from jaxshrink.fitting import default_optimizer
from jaxshrink.io import content_digest, fingerprint, read_archive, write_archive
from jaxshrink.noise import HALO, along_curve, autocorrelation
from jaxshrink.pretrained import FOLDER
from jaxshrink.runtime import opponent_levels, to_opponent, tuned_jit

SIDE, CROP, RIM = 192, 64, 4
# Each crop of a batch comes from a picture of its own, and a picture gives a crop to eight steps.
BATCH, USES = 4, 8


@dataclasses.dataclass(frozen=True)
class Recipe:
    channels: int
    mix: tuple[float, ...]  # the odds of each of KINDS
    steps: int
    learning_rate: float


RECIPES = {
    "cascade-aware": Recipe(1, (0.22, 0.36, 0.05, 0.34, 0.03), 10_000, 1.5e-3),
    "cascade-aware-colour": Recipe(3, (0.66, 0.06, 0.07, 0.18, 0.03), 18_000, 2e-3),
}


class Prepared(NamedTuple):
    """A picture as the stages see it. The planes are pixels, start, target and noise map."""

    planes: Any
    correlation: Any
    yardstick: Any  # the squared error of the start, over the whole picture


def described(pair: Pair) -> tuple[Any, Any, Any, Any]:
    """σ, the autocorrelation, a map and the curves: known for a kernel, and else estimated."""
    if pair.kernel is not None and pair.sigma is not None:
        channels, sigma = len(pair.noisy), pair.sigma.mean()
        correlation = autocorrelation(pair.kernel[None]).repeat(channels, 0)
        return np.full(channels, sigma), correlation, pair.sigma / sigma, None
    profile: Any = js.estimate_noise(pair.noisy, channel_axis=0)._profile
    return profile.sigma, profile.correlation(), None, profile.curves


@tuned_jit()
def prepare(model: Any, clean: Any, noisy: Any, description: Any) -> Prepared:
    """What the runtime and the start do. Neither has anything to learn."""
    sigma, correlation, levels, curves = description
    sigma, border = sigma[:, None, None], model.tile_footprint(2).border

    def padded(x: Any, width: int) -> Any:
        return pad_last(x, [(width, width)] * 2, "symmetric")

    def in_noise_units(x: Any) -> Any:
        return to_opponent(jnp.where(sigma > 0, padded(x, border) / sigma, 0))

    target = clean
    if curves is None:
        levels = padded(jnp.broadcast_to(levels, noisy.shape), border)
    else:
        levels = curves.level_map(padded(noisy, border + HALO))
        for _ in range(2):  # The runtime takes the noise's mean off afterwards.
            target = clean + sigma * along_curve(curves.knots, curves.bias, target)
    pixels, noise_map = in_noise_units(noisy), opponent_levels(levels)
    inside = jnp.ones(pixels.shape[1:], bool)
    tile = js.Tile(
        pixels=pixels,
        inside=inside,
        own=inside,
        pads=(border, border),
        noise_map=noise_map,
        correlation=correlation,
    )
    start = model._start(tile)
    planes = jnp.stack(
        [centred(x, start.shape) for x in (pixels, start, in_noise_units(target), noise_map)]
    )
    # An error of half a grey level is as good as none.
    return Prepared(
        planes, correlation, jnp.mean((start - planes[2]) ** 2) + 0.25 / sigma.max() ** 2
    )


def pictures(model: Any, scenes: Scenes, recipe: Recipe, seed: tuple[int, ...], count: int) -> Any:
    made = []
    for index in range(count):
        rng = np.random.default_rng([*seed, index])
        while True:
            pair = simulate(scenes, rng.choice(KINDS, p=recipe.mix), recipe.channels, rng)
            description = jax.tree.map(np.float32, described(pair))
            if description[0].max() > 0.02:  # Nothing can be learned from a blank picture.
                break
        made.append(jax.device_get(prepare(model, pair.clean, pair.noisy, description)))
    return made


def crops(prepared: list[Prepared], rng: np.random.Generator) -> Prepared:
    def crop(picture: Prepared) -> Prepared:
        y, x = rng.integers(SIDE - CROP + 1, size=2)
        return picture._replace(
            planes=picture.planes[..., y:, x:][..., : CROP + 2 * RIM, : CROP + 2 * RIM]
        )

    return jax.tree.map(lambda *parts: np.stack(parts), *map(crop, prepared))


def relative_error(model: Any, picture: Prepared) -> Any:
    """The squared error over that of the start, so that every kind of picture counts alike."""
    pixels, start, target, noise_map = picture.planes
    inside = jnp.pad(jnp.ones([n - 2 * RIM for n in pixels.shape[1:]], bool), RIM)
    tile = js.Tile(
        pixels=pixels,
        inside=inside,
        own=inside,
        pads=(RIM, RIM),
        noise_map=noise_map,
        correlation=picture.correlation,
    )
    error = pixels - model._stages(tile, start, unroll=True)[0] - target
    return jnp.mean(error**2, where=inside) / picture.yardstick


def grown(recipe: Recipe) -> Any:
    """The shipped cascade for white noise, with new parts that change nothing yet."""
    white: Any = js.load("cascade", channels=recipe.channels)
    size = {n: getattr(white, n) for n in ("channels", "width", "coarse_width", "stages")}
    new = AwareCascade._untrained(jax.random.key(0), **size)
    return new.replace(weights=new.weights | white.weights)


def train(recipe: Recipe, bsds: Path, checkpoint: Path) -> tuple[Any, dict[str, Any]]:
    sets = [js.dataset(bsds, split, colour=True) for split in ("train", "validation")]
    model, scenes = grown(recipe), Scenes(sets[0], SIDE)
    notes = {
        "recipe": dataclasses.asdict(recipe) | {"mix": list(recipe.mix)},
        "start": f"cascade {fingerprint(model)}",
        "training": f"simulated noise on BSDS500 train and test, {content_digest(sets[0])}",
    }
    held_out = pictures(model, Scenes(sets[1], SIDE), recipe, (1,), 64)
    optimizer, score = (
        default_optimizer(recipe.learning_rate, recipe.steps),
        tuned_jit()(relative_error),
    )

    @tuned_jit()
    def update(model: Any, memory: Any, batch: Prepared) -> tuple[Any, Any]:
        one = jax.grad(lambda model, crop: jnp.sqrt(relative_error(model, crop) + 0.01))
        slopes = jax.lax.map(functools.partial(one, model), batch)
        change, memory = optimizer.update(jax.tree.map(lambda x: x.mean(0), slopes), memory)
        return optax.apply_updates(model, change), memory

    @functools.lru_cache(1)
    def group(index: int) -> list[Prepared]:
        """Pictures for several steps, taken in turns so that consecutive steps differ."""
        return pictures(model, scenes, recipe, (0, index), 8 * BATCH)

    state, done = (model, optimizer.init(model)), 0
    if checkpoint.exists():
        header, arrays = read_archive(checkpoint, "aware-training", 1)
        if header["notes"] != notes:
            raise ValueError(f"{checkpoint} is from another recipe; delete it to start anew")
        leaves = [arrays[str(i)] for i in range(len(arrays))]
        state, done = jax.tree.unflatten(jax.tree.structure(state), leaves), header["steps"]

    def gain() -> float:
        return float(np.mean([-10 * np.log10(score(state[0], picture)) for picture in held_out]))

    for step in range(done, recipe.steps):
        chosen = group(step // (8 * USES))[step % 8 :: 8]
        state = update(*state, crops(chosen, np.random.default_rng([2, step])))
        jax.block_until_ready(state)
        if (step + 1) % min(1000, recipe.steps // 2) == 0:
            arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state))}
            write_archive(
                checkpoint, "aware-training", 1, {"notes": notes, "steps": step + 1}, arrays
            )
            say(f"step {step + 1}: {gain():.3f} dB over the start on validation")
    return state[0], notes | {"validation_gain": gain()}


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
    for name in models:
        check_choice("model", name, RECIPES)
    for name in models:
        model, notes = train(RECIPES[name], data / "BSDS500", checkpoints / f"{name}.checkpoint")
        command = f"python -m experiments.train_aware_cascade --models {name}"
        js.save(model.replace(), out / f"{name}.safetensors", notes=notes | {"command": command})


if __name__ == "__main__":
    main(run)

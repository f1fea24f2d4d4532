"""Stages of context-coupled shrinkage. docs/cascade.md explains the model."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import materialise, trim
from jaxshrink._checks import check_choice, check_count
from jaxshrink._keys import key_data
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.denoisers._haar import Generic
from jaxshrink.rules import Context, context_gains, magnitude, project
from jaxshrink.runtime import Footprint, Tile, map_items, on_cpu
from jaxshrink.transforms import Haar, windows

SIDE, STRIDE = windows.SIDE, windows.STRIDE

_START = Haar(levels=4, boundary="valid")


class Stage(NamedTuple):
    coefficients: Array  # of the estimate that the stage was given
    cut: Array  # the share of each that it removes


def _shapes(
    channels: int, width: int, coarse_width: int, stages: int
) -> dict[str, tuple[int, ...]]:
    check_choice("channels", channels, (1, 3))
    check_count("stages", stages)
    if min(width, coarse_width) < 4 or width % 4 or coarse_width % 4:
        raise ValueError(f"widths must be positive multiples of 4, not {width} and {coarse_width}")
    bands = SIDE**2 * channels
    per_stage = {
        "analysis": (bands, bands),
        "synthesis": (bands, bands),
        "read_magnitude": (bands, width),
        "read_value": (bands, width),
        "read_bias": (width,),
        "send": (width, 2 * width),
        "send_bias": (2 * width,),
        "receive": (2 * width, width),
        "down": (width, coarse_width),
        "coarse_send": (coarse_width, 2 * coarse_width),
        "coarse_send_bias": (2 * coarse_width,),
        "coarse_receive": (2 * coarse_width, coarse_width),
        "up": (coarse_width, width),
        "write": (width, 2 * bands),
        "write_bias": (2 * bands,),
    }
    return {"read_noisy": (bands, width)} | {k: (stages, *v) for k, v in per_stage.items()}


class Cascade(Denoiser, kind="cascade"):
    """Learned stages of context-coupled shrinkage, started from `generic`.

    `width` is the number of context features of a window, and `coarse_width` that of each
    2×2 group of windows.
    """

    weights: dict[str, Array]
    channels: int = static(1)
    width: int = static(40)
    coarse_width: int = static(48)
    stages: int = static(6)

    @classmethod
    def _untrained(cls, key: Array, *, boundary: str = "mirror", **size: int) -> Self:
        """DCT filters, random context weights, and gains that leave the start nearly as it is."""
        shapes = _shapes(**size)
        rng = np.random.default_rng(key_data(key))
        filters = windows.dct_filters(size["channels"])
        fixed = {"analysis": filters, "synthesis": filters.T}
        spread = {
            "read_value": 0.5,
            "receive": 0.5,
            "coarse_receive": 0.5,
            "up": 0.3,
            "write": 0.01,
        }

        def draw(name: str, shape: tuple[int, ...]) -> Any:
            if name in fixed or name.endswith("bias"):
                return np.broadcast_to(fixed.get(name, 0.0), shape)
            return rng.normal(size=shape) * spread.get(name, 1) / shape[-2] ** 0.5

        weights = {name: draw(name, shape).astype(np.float32) for name, shape in shapes.items()}
        return cls(weights=weights, boundary=boundary, **size)

    def reinitialised(self, key: Array, **structure: Any) -> Self:
        """An untrained model to fit from scratch, with other `stages` or widths if given."""
        own = {name: value for name, value in vars(self).items() if name != "weights"}
        for name in structure:
            check_choice("field", name, own)
        return self._untrained(key, **own | structure)

    def _check_structure(self) -> None:
        found = {name: weight.shape for name, weight in self.weights.items()}
        if found != _shapes(self.channels, self.width, self.coarse_width, self.stages):
            raise ValueError(
                "the weights do not fit these channels, widths and stages; to train another "
                "size, start from model.reinitialised(key, ...)"
            )

    def tile_footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        border = _START.margin + STRIDE
        # Per stage: overlapping windows, their neighbours, pooling, and the coarse neighbours.
        reach = border + self.stages * STRIDE * (1 + 1 + 1 + 2)
        return Footprint(reach, border, period=2 * STRIDE, channels=self.channels)

    def _stages(self, tile: Tile) -> tuple[Array, Stage]:
        """The estimated noise, as blocks, and what each stage did, stacked."""
        image = tile.pixels.reshape(self.channels, *tile.pixels.shape[-2:])
        with jax.ensure_compile_time_eval():
            rule = jax.tree.map(lambda leaf: leaf.astype(image.dtype), Generic())._rule
        start = map_items(lambda x: _START.filter(x, rule), image, 1 if on_cpu() else 3)
        image = trim(image, _START.margin, 2)
        noise = windows.to_blocks(image - start)
        live = windows.touching(trim(tile.inside, _START.margin, 2))[None].astype(image.dtype)
        noisy = windows.to_blocks(image)
        per_stage = {name: w for name, w in self.weights.items() if name != "read_noisy"}

        def analyse(blocks: Array, filters: Array) -> Array:
            return project(windows.windows(blocks), filters)

        def stage(state: tuple[Array, Context], weights: Any) -> tuple[Any, Stage]:
            noise, context = state
            w = analyse(noisy - noise, self._without_mean(weights["analysis"]))
            cut, back, context = context_gains(weights, w, context, live)
            noise, context = materialise((noise, context))
            residual = analyse(noise, weights["analysis"])
            change = project((cut * w - back * residual) * live, weights["synthesis"])
            return (noise + windows.overlap_average(change), context), Stage(w, cut)

        first = per_stage["analysis"][0]
        w = analyse(noisy - noise, self._without_mean(first)) + analyse(noise, first)
        fine = project(magnitude(w), self.weights["read_noisy"])
        coarse = jnp.zeros_like(fine, shape=(self.coarse_width, *fine[0, ::2, ::2].shape))
        (noise, _), stages = jax.lax.scan(stage, (noise, (fine, coarse)), per_stage)
        return noise, stages

    def _without_mean(self, filters: Array) -> Array:
        """Filters that are blind to each channel's offset, as the units rule demands."""
        by_channel = filters.reshape(SIDE**2, self.channels, -1)
        return (by_channel - by_channel.mean(0)).reshape(filters.shape)

    def denoise_tile(self, tile: Tile, totals: None) -> Array:
        noise, _ = self._stages(tile)
        image = trim(tile.pixels, _START.margin, 2)
        # No input, however unlike the training images, is changed by more than noise could.
        return image - jnp.clip(windows.from_blocks(noise), -8, 8).reshape(image.shape)

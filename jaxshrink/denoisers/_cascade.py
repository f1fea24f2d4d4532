"""The small cascade: stages of context-coupled shrinkage. docs/cascade.md explains the model."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import centred, materialise
from jaxshrink.denoisers._learned import LIMIT, START, Learned, Shapes, generic_start, without_mean
from jaxshrink.rules import Context, context_gains, magnitude, project
from jaxshrink.runtime import Footprint, Tile
from jaxshrink.transforms import windows

SIDE, STRIDE = windows.SIDE, windows.STRIDE


class Stage(NamedTuple):
    coefficients: Array  # of the estimate that the stage was given
    cut: Array  # the share of each that it removes


class Cascade(Learned, kind="cascade"):
    """Learned stages of context-coupled shrinkage, started from `generic`.

    `width` is the number of context features of a window, and `coarse_width` that of each
    2×2 group of windows.
    """

    _spreads: ClassVar = {"value": 0.5, "receive": 0.5, "up": 0.3, "write": 0.01}

    @classmethod
    def _shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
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

    def tile_footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        border = START.margin + STRIDE
        # Per stage: overlapping windows, their neighbours, pooling, and the coarse neighbours.
        reach = border + self.stages * STRIDE * (1 + 1 + 1 + 2)
        return Footprint(reach, border, period=2 * STRIDE, channels=self.channels)

    def _stages(self, tile: Tile) -> tuple[Array, Stage]:
        """The estimated noise, without some of the padding, and what each stage did, stacked."""
        start = generic_start(tile.pixels)
        image = centred(tile.pixels, start.shape)
        noisy, noise = windows.to_blocks(image), windows.to_blocks(image - start)
        live = windows.touching(centred(tile.inside, start.shape[1:]))[None].astype(image.dtype)
        per_stage = {name: w for name, w in self.weights.items() if name != "read_noisy"}
        per_stage["blind"] = without_mean(per_stage["analysis"], self.channels)

        def analyse(blocks: Array, filters: Array) -> Array:
            return project(windows.windows(blocks), filters)

        def stage(state: tuple[Array, Context], weights: Any) -> tuple[Any, Stage]:
            noise, context = state
            w = analyse(noisy - noise, weights["blind"])
            cut, back, context = context_gains(weights, w, context, live)
            noise, context = materialise((noise, context))
            residual = analyse(noise, weights["analysis"])
            change = project((cut * w - back * residual) * live, weights["synthesis"])
            return (noise + windows.overlap_average(change), context), Stage(w, cut)

        first = {name: w[0] for name, w in per_stage.items()}
        w = analyse(noisy - noise, first["blind"]) + analyse(noise, first["analysis"])
        fine = project(magnitude(w), self.weights["read_noisy"])
        coarse = jnp.zeros_like(fine, shape=(self.coarse_width, *fine[0, ::2, ::2].shape))
        (noise, _), stages = jax.lax.scan(stage, (noise, (fine, coarse)), per_stage)
        return windows.from_blocks(noise), stages

    def _denoise_channels(self, tile: Tile) -> Array:
        noise, _ = self._stages(tile)
        return centred(tile.pixels, noise.shape) - jnp.clip(noise, -LIMIT, LIMIT)

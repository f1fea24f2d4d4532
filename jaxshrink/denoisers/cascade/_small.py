"""The small cascade: stages of context-coupled shrinkage. docs/cascade.md explains the model."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import centred, materialise_on_cpu
from jaxshrink.denoisers.cascade import _layers as layers
from jaxshrink.denoisers.cascade import _windows as windows
from jaxshrink.denoisers.cascade._base import (
    LIMIT,
    START,
    Learned,
    Shapes,
    Weights,
    generic_start,
    zero_mean,
)
from jaxshrink.runtime import Footprint, Tile

SIDE, STRIDE = windows.SIDE, windows.STRIDE
# Features of each window, and of each 2×2 group of windows.
Context = tuple[Array, Array]


class Stage(NamedTuple):
    coefficients: Array  # of the estimate that the stage was given
    cut: Array  # the share of each that it removes


class Cascade(Learned, kind="cascade"):
    r"""Learned stages of context-coupled shrinkage, started from `generic`.

    Each stage improves the estimate x of the noisy image y:

    $$x ← x - S \left(a \frac{w}{\sqrt{1 + w^2 / 4}} - b r\right), \qquad
    w = A x, \qquad r = A (y - x)$$

    A and S are learned 4×4 analysis and synthesis filters. A small network sets a and b for each
    coefficient from its surroundings. `width` is that network's number of context features for a
    window, and `coarse_width` that for each 2×2 group of windows.

    Examples:
        >>> colour = js.load("cascade", channels=3)
        >>> colour.stages, colour.width
        (5, 40)

    References:
        The model is jaxshrink's own and has no paper; docs/cascade.md describes it.
    """

    _init_scales: ClassVar = {"value": 0.5, "receive": 0.5, "up": 0.3, "write": 0.01}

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

    def forward(self, tile: Tile) -> tuple[Array, Stage]:
        """The residual, without some of the padding, and what each stage did, stacked."""
        start = generic_start(tile.pixels)
        image = centred(tile.pixels, start.shape)
        noisy, residual = windows.to_blocks(image), windows.to_blocks(image - start)
        valid = windows.touching(centred(tile.inside, start.shape[1:]))[None].astype(image.dtype)
        per_stage = {name: w for name, w in self.weights.items() if name != "read_noisy"}
        per_stage["zero_mean_analysis"] = zero_mean(per_stage["analysis"], self.channels)

        def stage(
            state: tuple[Array, Context], weights: Weights
        ) -> tuple[tuple[Array, Context], Stage]:
            residual, context = state
            w = _analyse(noisy - residual, weights["zero_mean_analysis"])
            cut, back, context = _gains(weights, w, context, valid)
            residual, context = materialise_on_cpu((residual, context))
            removed = _analyse(residual, weights["analysis"])
            change = layers.linear((cut * w - back * removed) * valid, weights["synthesis"])
            return (residual + windows.overlap_average(change), context), Stage(w, cut)

        w = _analyse(noisy - residual, per_stage["zero_mean_analysis"][0])
        w += _analyse(residual, per_stage["analysis"][0])
        fine = layers.linear(layers.log_magnitude(w), self.weights["read_noisy"])
        coarse = jnp.zeros_like(fine, shape=(self.coarse_width, *fine[0, ::2, ::2].shape))
        (residual, _), stages = jax.lax.scan(stage, (residual, (fine, coarse)), per_stage)
        return windows.from_blocks(residual), stages

    def _denoise_channels(self, tile: Tile) -> Array:
        residual, _ = self.forward(tile)
        return centred(tile.pixels, residual.shape) - jnp.clip(residual, -LIMIT, LIMIT)


def _analyse(blocks: Array, filters: Array) -> Array:
    return layers.linear(windows.windows(blocks), filters)


def _gains(
    weights: Weights, w: Array, context: Context, valid: Array
) -> tuple[Array, Array, Context]:
    """Read the coefficients `w` into each window's context, exchange contexts, and set the gains.

    Returns the share of each coefficient to remove, the share of what has been removed from it
    so far to give back, and the new context.
    """
    fine, coarse = context
    fine += layers.linear(layers.log_magnitude(w), weights["read_magnitude"], weights["read_bias"])
    fine += layers.linear(w * _saturation(w), weights["read_value"])
    fine = layers.exchange(fine, valid, weights)
    coarse += layers.linear(layers.average_pool(fine * valid), weights["down"])
    of_coarse = {name: weights[f"coarse_{name}"] for name in ("send", "send_bias", "receive")}
    coarse = layers.exchange(coarse, (layers.average_pool(valid) > 0).astype(w.dtype), of_coarse)
    fine += layers.upsample(layers.linear(coarse, weights["up"]))[:, : w.shape[1], : w.shape[2]]
    cut, back = jnp.split(layers.linear(fine, 0.3 * weights["write"], weights["write_bias"]), 2)
    # Recomputing the saturation here is cheaper than keeping it.
    cut, w = materialise_on_cpu((cut, w))
    return cut * _saturation(w), back, (fine, coarse)


def _saturation(w: Array) -> Array:
    """The factor that limits w to ±2 σ. Shrinking only that part leaves strong edges alone."""
    return jax.lax.rsqrt(1 + w * w / 4)

"""Stages of context-coupled shrinkage. docs/cascade.md explains the model."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import centred, materialise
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
# The weights that do not belong to a stage.
_ONCE = ("read_noisy", "read_removed", "summarise", "adjust")


class Stage(NamedTuple):
    coefficients: Array  # of the estimate that the stage was given
    cut: Array  # the share of each that it removes


class Scaling(NamedTuple):
    """How noise that is not white changes the stages. All but `by_window` are by stage."""

    by_band: Any = None  # the noise level of each band,
    by_window: Any = None  # times that of each window
    read: Any = None  # added to the biases
    write: Any = None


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
    def _shapes(
        cls, channels: int, width: int, coarse_width: int, stages: int
    ) -> dict[str, tuple[int, ...]]:
        check_choice("channels", channels, (1, 3))
        check_count("stages", stages)
        if min(width, coarse_width) < 4 or width % 4 or coarse_width % 4:
            raise ValueError(
                f"widths must be positive multiples of 4, not {width} and {coarse_width}"
            )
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

    @classmethod
    def _untrained(cls, key: Array, *, boundary: str = "mirror", **size: int) -> Self:
        """DCT filters, random context weights, and gains that leave the start nearly as it is."""
        shapes = cls._shapes(**size)
        rng = np.random.default_rng(key_data(key))
        filters = windows.dct_filters(size["channels"])
        fixed = {"analysis": filters, "synthesis": filters.T}
        spread = {
            "read_value": 0.5,
            "receive": 0.5,
            "coarse_receive": 0.5,
            "up": 0.3,
            "write": 0.01,
            "adjust": 0.0,
            "read_removed": 0.0,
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
        if found != self._shapes(self.channels, self.width, self.coarse_width, self.stages):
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

    @property
    def _channels_at_once(self) -> int:
        return 1 if on_cpu() else self.channels

    def _start(self, tile: Tile) -> Array:
        """The first estimate, which drops some of the padding."""
        with jax.ensure_compile_time_eval():
            rule = jax.tree.map(lambda leaf: leaf.astype(tile.pixels.dtype), Generic())._rule
        return map_items(lambda x: _START.filter(x, rule), tile.pixels, self._channels_at_once)

    def _scaling(self, tile: Tile, shape: tuple[int, ...], filters: Array) -> Scaling:
        return Scaling()

    def _stages(self, tile: Tile, start: Array, *, unroll: bool = False) -> tuple[Array, Stage]:
        """The estimated noise where `start` is, and what each stage did, stacked.

        Unrolled, it takes longer to compile, and its gradient is quicker.
        """
        image = centred(tile.pixels, start.shape)
        noisy, noise = windows.to_blocks(image), windows.to_blocks(image - start)
        live = windows.touching(centred(tile.inside, start.shape[1:]))[None].astype(image.dtype)
        per_stage = {name: w for name, w in self.weights.items() if name not in _ONCE}
        per_stage["blind"] = jax.vmap(self._without_mean)(per_stage["analysis"])
        scaling = self._scaling(tile, start.shape[1:], per_stage["blind"])
        if scaling.by_band is not None:
            per_stage["level"] = scaling.by_band
            per_stage["read_bias"] += scaling.read
            per_stage["write_bias"] += scaling.write

        def analyse(blocks: Array, filters: Array) -> Array:
            return project(windows.windows(blocks), filters)

        def over_level(w: Array, weights: Any) -> Array:
            if scaling.by_band is None:
                return w
            return w * (1 / weights["level"][:, None, None]) * (1 / scaling.by_window)

        def stage(state: tuple[Array, Context], weights: Any) -> tuple[Any, Stage]:
            noise, context = state
            w = analyse(noisy - noise, weights["blind"])
            cut, back, context = context_gains(weights, over_level(w, weights), context, live)
            noise, context = materialise((noise, context))
            residual = analyse(noise, weights["analysis"])
            change = project((cut * w - back * residual) * live, weights["synthesis"])
            return (noise + windows.overlap_average(change), context), Stage(w, cut)

        first = {name: w[0] for name, w in per_stage.items()}
        removed = analyse(noise, first["analysis"])
        w = analyse(noisy - noise, first["blind"]) + removed
        fine = project(magnitude(over_level(w, first)), self.weights["read_noisy"])
        if "read_removed" in self.weights:
            fine += project(magnitude(over_level(removed, first)), self.weights["read_removed"])
        coarse = jnp.zeros_like(fine, shape=(self.coarse_width, *fine[0, ::2, ::2].shape))
        (noise, _), stages = jax.lax.scan(stage, (noise, (fine, coarse)), per_stage, unroll=unroll)
        return windows.from_blocks(noise), stages

    def _without_mean(self, filters: Array) -> Array:
        """Filters that are blind to each channel's offset, as the units rule demands."""
        by_channel = filters.reshape(SIDE**2, self.channels, -1)
        return (by_channel - by_channel.mean(0)).reshape(filters.shape)

    def denoise_tile(self, tile: Tile, totals: None) -> Array:
        if grey := self.channels == 1:
            planes = {name: getattr(tile, name) for name in ("pixels", "noise_map", "correlation")}
            tile = dataclasses.replace(tile, **jax.tree.map(lambda x: x[None], planes))
        noise, _ = self._stages(tile, self._start(tile))
        # No input, however unlike the training images, is changed by more than noise could.
        limit = 8 if tile.noise_map is None else 8 * centred(tile.noise_map, noise.shape)
        estimate = centred(tile.pixels, noise.shape) - jnp.clip(noise, -limit, limit)
        return estimate[0] if grey else estimate

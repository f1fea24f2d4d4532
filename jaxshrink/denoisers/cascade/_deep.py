"""The deep cascade, with narrow and wide windows. docs/cascade.md explains the model."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import pad_last, trim
from jaxshrink.denoisers.cascade import _steps as steps
from jaxshrink.denoisers.cascade import _windows as windows
from jaxshrink.denoisers.cascade._base import (
    START,
    Learned,
    Shapes,
    Weights,
    generic_start,
    zero_mean,
)
from jaxshrink.runtime import (
    Call,
    Footprint,
    Grids,
    Pipeline,
    Step,
    Tile,
    run_pipeline,
    step,
    tuned_jit,
)

# By the number of channels, how many filters a wide window has.
_WIDE_BANDS = {1: 64, 3: 80}
# Each step's weights, by the start of their names in a saved file.
ByStep = dict[str, Weights]


@step("pixels", reach=16)
def _start(grids: Grids, correlation: None) -> Grids:
    return {"start": pad_last(generic_start(grids["pixels"]), [(START.margin,) * 2] * 2)}


class DeepCascade(Learned, kind="cascade-deep"):
    r"""A larger cascade, whose stages take 4×4 and 8×8 windows in turns.

    $$x ← x - S \left(a \frac{w}{\sqrt{1 + w^2 / 4 + w^4 / 128^2}} - b r\right), \qquad
    w = A x, \qquad r = A (y - x)$$

    The symbols are those of `cascade`. `width` is the number of context features of a 4×4 window,
    and `coarse_width` that of an 8×8 window, and of each 2×2 group of those.

    Examples:
        >>> js.model_for(jnp.zeros((64, 64)), 25.0) is js.load("cascade-deep")
        True

    References:
        The model is jaxshrink's own and has no paper; docs/cascade.md describes it.
    """

    _is_pipeline = True
    _init_scales: ClassVar = {"read": 0.8, "gate": 0.5, "receive": 0.4, "up": 0.3, "write": 0.01}
    _start_step: ClassVar[Step] = _start
    # In pixels: how far a round looks, how far the stages see beyond the image, and the stride of
    # the coarsest grid.
    _round_reach: ClassVar = 32
    rim: ClassVar = 4
    _period: ClassVar = 8
    # How many pixels a CPU works on at once, in the start and in the stages. With more, a stage's
    # temporaries would pass 32 MB, and glibc would fetch fresh pages for them on every call.
    _start_part: ClassVar = 288**2
    _stage_part: ClassVar = 420**2

    def _denoise_channels(self, tile: Tile) -> Array:
        return self.forward(self.start(tile), tile.correlation)

    def start(self, tile: Tile) -> Grids:
        """The tile's grids with a first estimate, and without the padding that this uses up."""
        grids = {"pixels": tile.pixels, "inside": tile.inside[None]}
        if tile.noise_map is not None:
            grids["noise_map"] = tile.noise_map
        pipeline = Pipeline([(self._start_step, tile.correlation)])
        grids["start"] = run_pipeline(pipeline, grids, "start", self._start_part)
        return {name: trim(x, self._start_step.reach, x.ndim - 1) for name, x in grids.items()}

    def forward(self, grids: Grids, correlation: Array | None) -> Array:
        """From the start to the final estimate."""
        weights = _weights_by_step(self, correlation)
        # A volume has no coarse grid, so its parts can overlap less.
        begin = steps.begin._replace(stride=self._period)
        pipeline = Pipeline(
            before=[(begin, weights["begin"]), (steps.narrow_stage, weights["first"])],
            rounds=self._round(weights),
            after=[(steps.subtract_residual, None)],
            changing=("residual", "fine", "middle", "coarse"),
        )
        # Colour needs more memory, and so does a map of the noise.
        part = self._stage_part // (1 + (self.channels > 1) + ("noise_map" in grids))
        return run_pipeline(pipeline, grids, "estimate", part)

    @staticmethod
    def _round(weights: ByStep) -> list[Call]:
        """The context goes down to the coarse grid, and a stage follows each step back up."""
        return [
            (steps.down_to_middle, weights["gather"]),
            (steps.down_to_coarse, weights["pool"]),
            (steps.exchange_coarse_twice, (weights["across"], weights["further"])),
            (steps.wide_stage, weights["wide"]),
            (steps.narrow_stage, weights["narrow"]),
        ]

    def _by_step(self, correlation: Array | None) -> ByStep:
        """The weights as the steps take them. Those of the rounds are stacked."""
        by_step: ByStep = {}
        for full_name, weight in self.weights.items():
            step, _, name = full_name.partition("_")
            by_step.setdefault(step, {})[name] = weight
            if name == "analysis":
                by_step[step]["zero_mean_analysis"] = zero_mean(weight, self.channels)
        # The first stage is the same step as the later ones, with no context to bring up.
        by_step["first"]["up"] = jnp.zeros_like(by_step["narrow"]["up"][0])
        return by_step

    def tile_footprint(self, dims: int) -> Footprint:
        self._require_dims(dims)
        border, rounds = self._start_step.reach + self.rim, len(self.weights["narrow_read"])
        # The first stage's reach covers that of `begin`, which looks only within its windows.
        reach = border + steps.narrow_stage.reach + rounds * self._round_reach
        return Footprint(reach, border, period=self._period, channels=self.channels)

    def _require_dims(self, dims: int) -> None:
        self._require_images(dims)

    @classmethod
    def _shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
        if stages % 2 == 0 or stages < 3:
            raise ValueError(
                f"narrow stages come first and last; choose 3, 5, 7, ... stages, not {stages}"
            )
        bands, wide_samples = windows.SIDE**2 * channels, windows.WIDE_SIDE**2 * channels
        narrow = stage_shapes(bands, bands, width, 2 * width)
        wide = stage_shapes(wide_samples, _WIDE_BANDS[channels], coarse_width, 2 * coarse_width)
        begin: Shapes = {
            "analysis": (bands, bands),
            "read": (3 * bands, width),
            "middle_bias": (coarse_width,),
            "coarse_bias": (coarse_width,),
        }
        per_round: dict[str, Shapes] = {
            "gather": {"down": (width, coarse_width)},
            "pool": {"down": (coarse_width, coarse_width)},
            "across": exchange_shapes(coarse_width, 2 * coarse_width),
            "further": exchange_shapes(coarse_width, 2 * coarse_width),
            "wide": wide | {"up": (coarse_width, coarse_width)},
            "narrow": narrow | {"up": (coarse_width, width)},
        }
        return flat_shapes({"begin": begin, "first": narrow}) | flat_shapes(per_round, stages // 2)


@tuned_jit()
def _weights_by_step(model: DeepCascade, correlation: Array | None) -> ByStep:
    return model._by_step(correlation)


def exchange_shapes(features: int, message: int) -> Shapes:
    return {"send": (features, message), "send_bias": (message,), "receive": (message, features)}


def stage_shapes(samples: int, bands: int, features: int, message: int) -> Shapes:
    return exchange_shapes(features, message) | {
        "analysis": (samples, bands),
        "read": (2 * bands, features),
        "read_bias": (features,),
        "gate": (features, features),
        "write": (features, 2 * bands),
        "write_bias": (2 * bands,),
        "synthesis": (bands, samples),
    }


def flat_shapes(by_step: dict[str, Shapes], *stack: int) -> Shapes:
    """Under the names STEP_WEIGHT, and with a first axis for the rounds if `stack` gives one."""
    return {
        f"{step}_{name}": (*stack, *shape)
        for step, shapes in by_step.items()
        for name, shape in shapes.items()
    }

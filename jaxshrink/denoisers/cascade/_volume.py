"""The deep cascade for volumes. docs/cascade.md explains the model."""

from typing import ClassVar

from jaxtyping import Array

from jaxshrink import rules
from jaxshrink._arrays import pad_last, round_up
from jaxshrink.denoisers.cascade import _steps as steps
from jaxshrink.denoisers.cascade import _windows as windows
from jaxshrink.denoisers.cascade._base import Shapes, each_channel
from jaxshrink.denoisers.cascade._deep import (
    ByStep,
    DeepCascade,
    exchange_shapes,
    flat_shapes,
    stage_shapes,
)
from jaxshrink.runtime import Call, Grids, step
from jaxshrink.transforms import Bands, Haar

_HAAR = Haar(levels=2, boundary="valid", spatial_dims=3)


@step("pixels", reach=_HAAR.margin)
def _start(grids: Grids, correlation: None) -> Grids:
    def rule(details: Bands, level: int) -> Bands:
        return rules.coupled(rules.perona_malik)(details, (14.0, 6.0)[level - 1])

    def one_channel(volume: Array) -> Array:
        return _HAAR.filter(volume, rule)

    start = each_channel(one_channel, grids["pixels"])
    return {"start": pad_last(start, [(_HAAR.margin,) * 2] * 3)}


class VolumeCascade(DeepCascade, kind="cascade-volume"):
    """Stages of context-coupled shrinkage on 4×4×4 windows, started from coupled Haar shrinkage.

    `width` is the number of context features of a window, and `coarse_width` that of each
    2×2×2 group of windows.
    """

    _dims: ClassVar = 3
    _start_step: ClassVar = _start
    _round_reach: ClassVar = 8
    rim: ClassVar = 2
    _period: ClassVar = 4
    _start_part: ClassVar = 72**3
    _stage_part: ClassVar = 56**3

    @staticmethod
    def _round(weights: ByStep) -> list[Call]:
        return [
            (steps.down_to_middle, weights["gather"]),
            (steps.exchange_middle, weights["across"]),
            (steps.narrow_stage, weights["narrow"]),
        ]

    @classmethod
    def _shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
        if stages < 2:
            raise ValueError(f"this cascade needs at least 2 stages, not {stages}")
        bands = windows.SIDE**3 * channels
        # Each of the six neighbours sends an equal piece of a message.
        stage = stage_shapes(bands, bands, width, round_up(2 * width, 6))
        begin: Shapes = {
            "analysis": (bands, bands),
            "read": (3 * bands, width),
            "middle_bias": (coarse_width,),
        }
        per_round: dict[str, Shapes] = {
            "gather": {"down": (width, coarse_width)},
            "across": exchange_shapes(coarse_width, round_up(2 * coarse_width, 6)),
            "narrow": stage | {"up": (coarse_width, width)},
        }
        return flat_shapes({"begin": begin, "first": stage}) | flat_shapes(per_round, stages - 1)

    def _require_dims(self, dims: int) -> None:
        if dims != 3:
            raise ValueError(
                f"this cascade is for volumes, not {dims}-D data; pass spatial_dims=3, or give the "
                'name "cascade", which chooses the model for the data'
            )

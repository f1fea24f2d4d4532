"""The deep cascade for volumes. docs/cascade.md explains the model."""

from typing import ClassVar

from jaxtyping import Array

from jaxshrink import rules
from jaxshrink._arrays import pad_last, round_up
from jaxshrink.denoisers import _deep_steps as steps
from jaxshrink.denoisers._deep import DeepCascade, exchange_shapes, named, stage_shapes
from jaxshrink.denoisers._deep_steps import Design, InTurn, Weights
from jaxshrink.denoisers._learned import Shapes, each_channel
from jaxshrink.runtime import Grids, Step
from jaxshrink.transforms import Bands, Haar, windows

_HAAR = Haar(levels=2, boundary="valid", spatial_dims=3)
_PART = 48**3


def _start(_: None, grids: Grids) -> Grids:
    def rule(details: Bands, level: int) -> Bands:
        return rules.coupled(rules.perona_malik)(details, (14.0, 6.0)[level - 1])

    def one_channel(volume: Array) -> Array:
        return _HAAR.filter(volume, rule)

    return {
        "start": pad_last(each_channel(one_channel, grids["pixels"]), [(_HAAR.margin,) * 2] * 3)
    }


def _across(weights: Weights, grids: Grids) -> Grids:
    return {"middle": rules.exchanged(grids["middle"], grids["middle_live"], weights)}


class VolumeCascade(DeepCascade, kind="cascade-volume"):
    """Stages of context-coupled shrinkage on 4×4×4 windows, started from coupled Haar shrinkage.

    `width` is the number of context features of a window, and `coarse_width` that of each
    2×2×2 group of windows.
    """

    _dims: ClassVar = 3
    _start_step: ClassVar = Step(_start, ("pixels",), _HAAR.margin, 64**3)
    _design: ClassVar = Design(
        round={"gather": steps.gather, "across": _across, "narrow": steps.narrow},
        round_reach=8,
        rim=2,
        period=4,
        opening=Step(InTurn((steps.begin, steps.first, steps.gather)), steps.OF_THE_TILE, 4, _PART),
        per_round=(
            Step(InTurn((_across,)), ("middle", "middle_live"), 4, 8 * _PART),
            Step(InTurn((steps.narrow, steps.gather)), steps.OF_THE_NARROW, 4, _PART),
        ),
        closing=steps.FOR_IMAGES.closing._replace(samples=_PART),
    )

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
        return named({"begin": begin, "first": stage}) | named(per_round, stages - 1)

    def _require_dims(self, dims: int) -> None:
        if dims != 3:
            raise ValueError(
                f"this cascade is for volumes, not {dims}-D data; pass spatial_dims=3, or give the "
                'name "cascade", which chooses the model for the data'
            )

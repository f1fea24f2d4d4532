"""The steps of the deep cascade, each a local operation on these grids:

- `pixels`, `inside`, `noise_map`, `start` and `estimate`, with a value for each pixel;
- `noisy` and `noise`, the image and what has been removed from it, as 2×2 blocks;
- `fine`, `middle` and `coarse`, the context of each window and of 2×2 and 4×4 windows;
- `live`, `middle_live` and `coarse_live`, which are 0 beyond the image;
- `level`, each window's noise level, if that varies.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import materialise, pad_last
from jaxshrink.denoisers._learned import LIMIT
from jaxshrink.rules import doubtful, exchanged, magnitude, pooled, project, repeated
from jaxshrink.runtime import Grids, Step
from jaxshrink.transforms import windows

Weights = Mapping[str, Any]
Operation = Callable[[Any, Grids], Grids]


def _extended(grid: Array) -> Array:
    """One more at each far end, so that windows are as many as blocks."""
    return pad_last(grid, [(0, 1)] * (grid.ndim - 1))


def _analysed(blocks: Array, filters: Array) -> Array:
    return project(windows.windows(_extended(blocks)), filters)


def _over_level(w: Array, weights: Weights, grids: Grids) -> Array:
    """Coefficients in units of their own noise."""
    if "band_level" in weights:
        w *= jnp.expand_dims(1 / weights["band_level"], range(1, w.ndim))
    return w * (1 / grids["level"]) if "level" in grids else w


def read_in(weights: Weights, grids: Grids) -> Grids:
    """The blocks of the image and of the start, and the first context of each window."""
    noisy = windows.to_blocks(grids["pixels"])
    noise = windows.to_blocks(grids["pixels"] - grids["start"])
    live = _extended(windows.touching(grids["inside"][0])[None].astype(noisy.dtype))
    made = {"noisy": noisy, "noise": noise, "live": live}
    if "noise_map" in grids:
        variance = (grids["noise_map"] ** 2).mean(0, keepdims=True)
        made["level"] = materialise(jnp.sqrt(_extended(windows.means(variance)) + 1e-6))
    w, removed = (
        _over_level(_analysed(x, weights["blind"]), weights, made) for x in (noisy, noise)
    )
    features = materialise(jnp.concatenate([magnitude(w), doubtful(w), magnitude(removed)]))
    return made | {"fine": project(features, weights["read"])}


def begin(weights: Weights, grids: Grids) -> Grids:
    made = read_in(weights, grids)
    live = made["live"]
    for name in ("middle", "coarse"):
        live = made[f"{name}_live"] = (pooled(live) > 0).astype(live.dtype)
        bias = jnp.expand_dims(weights[f"{name}_bias"], range(1, live.ndim))
        # Under `shard_map`, a context has to vary between devices as the image does.
        made[name] = bias + jnp.zeros_like(made["noisy"], shape=live.shape)
    return made


def stage(weights: Weights, grids: Grids) -> Grids:
    """Analyse, let the context set the gains, and synthesise the change."""
    noise, live, fine = grids["noise"], grids["live"], grids["fine"]
    w = _over_level(_analysed(grids["noisy"] - noise, weights["blind"]), weights, grids)
    features = materialise(jnp.concatenate([magnitude(w), doubtful(w)]))
    fine = exchanged(fine + project(features, weights["read"], weights["read_bias"]), live, weights)
    cut, back = jnp.split(project(fine, 0.3 * weights["write"], weights["write_bias"]), 2)
    removed = _over_level(_analysed(noise, weights["analysis"]), weights, grids)
    change = (cut * features[len(w) :] - back * removed) * (live * grids.get("level", 1))
    blocks = windows.overlap_average(project(change, weights["synthesis"]))
    return {"noise": noise + blocks[:, *map(slice, noise.shape[1:])], "fine": fine}


def _first_stage(weights: Weights, grids: Grids) -> Grids:
    made = stage(weights, grids)
    told = project(pooled(made["fine"] * grids["live"]), weights["down"])
    return made | {"middle": grids["middle"] + told}


def _downward(weights: Weights, grids: Grids) -> Grids:
    middle = exchanged(grids["middle"], grids["middle_live"], weights)
    told = project(pooled(middle * grids["middle_live"]), weights["down"])
    return {"middle": middle, "coarse": grids["coarse"] + told}


def _across(weights: Weights, grids: Grids) -> Grids:
    return {"coarse": exchanged(grids["coarse"], grids["coarse_live"], weights)}


def _upward(weights: Weights, grids: Grids) -> Grids:
    middle = grids["middle"] + repeated(project(grids["coarse"], weights["up"]))
    return {"middle": exchanged(middle, grids["middle_live"], weights)}


def _second_stage(weights: Weights, grids: Grids) -> Grids:
    fine = grids["fine"] + repeated(project(grids["middle"], weights["up"]))
    return stage(weights, grids | {"fine": fine})


def end(_: None, grids: Grids) -> Grids:
    limit = LIMIT * grids.get("noise_map", 1)
    return {
        "estimate": grids["pixels"] - jnp.clip(windows.from_blocks(grids["noise"]), -limit, limit)
    }


def in_turn(*operations: Operation, only: str | None = None) -> Operation:
    """One operation with a sequence of weights. It returns all new grids, or `only` one."""

    def run(weights: Any, grids: Grids) -> Grids:
        made: Grids = {}
        for operation, own in zip(operations, weights, strict=True):
            made |= materialise(operation(own, grids | made))
        return made if only is None else {only: made[only]}

    return run


# Two stages, between which the context passes down to the coarse grid and up again.
ROUND = {
    "first": _first_stage,
    "downward": _downward,
    "across": _across,
    "further": _across,
    "upward": _upward,
    "second": _second_stage,
}
ROUND_REACH = 32

# The same operations, grouped so that the large grids pass through memory seldom.
OF_THE_TILE = ("pixels", "start", "inside", "noise_map")
OF_A_STAGE = ("noisy", "noise", "live", "level", "fine", "middle")
_OF_THE_MIDDLE = ("middle", "middle_live", "coarse", "coarse_live")
_PART = 240**2
OPENING = Step(in_turn(begin, _first_stage), OF_THE_TILE, 8, _PART)
BETWEEN = Step(in_turn(_downward, _across, _across, _upward), _OF_THE_MIDDLE, 32, 5 * _PART)
ONWARD = Step(in_turn(_second_stage, _first_stage), OF_A_STAGE, 8, _PART)
CLOSING = Step(
    in_turn(_second_stage, end, only="estimate"), (*OF_A_STAGE, "pixels", "noise_map"), 4, _PART
)

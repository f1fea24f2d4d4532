"""The deep cascade, whose context has three scales. docs/cascade.md explains the model."""

from typing import Any, ClassVar

import jax
from jaxtyping import Array

from jaxshrink._arrays import pad_last, round_up, trim
from jaxshrink.denoisers import _deep_steps as steps
from jaxshrink.denoisers._learned import START, Learned, Shapes, generic_start, without_mean
from jaxshrink.runtime import Footprint, Grids, Step, Tile, on_host, tuned_jit
from jaxshrink.transforms import windows

# The stages see this many pixels beyond the image.
RIM = 4
# Each step's weights, by its name.
ByStep = dict[str, dict[str, Array]]


def _start(_: None, grids: Grids) -> Grids:
    return {"start": pad_last(generic_start(grids["pixels"]), [(START.margin,) * 2] * 2)}


class DeepCascade(Learned, kind="cascade-deep"):
    """Pairs of stages of context-coupled shrinkage, started from `generic`.

    `width` is the number of context features of a window, and `coarse_width` that of each
    4×4 group of windows. The 2×2 groups have a number midway.
    """

    _has_steps = True
    _spreads: ClassVar = {"read": 0.8, "receive": 0.4, "up": 0.3, "write": 0.01, "adjust": 0}
    # Makes the first estimate, from the tile's correlation and grids.
    _start_step: ClassVar = Step(_start, ("pixels",), 16, 256**2)

    @classmethod
    def _shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
        if stages % 2:
            raise ValueError(f"these stages come in pairs; choose an even number, not {stages}")
        bands, middle = windows.SIDE**2 * channels, round_up((width + coarse_width) // 2, 4)

        def exchange(features: int) -> Shapes:
            message = 2 * features
            return {
                "send": (features, message),
                "send_bias": (message,),
                "receive": (message, features),
            }

        stage = exchange(width) | {
            "analysis": (bands, bands),
            "read": (2 * bands, width),
            "read_bias": (width,),
            "write": (width, 2 * bands),
            "write_bias": (2 * bands,),
            "synthesis": (bands, bands),
        }
        per_round = {
            "first": stage | {"down": (width, middle)},
            "downward": exchange(middle) | {"down": (middle, coarse_width)},
            "across": exchange(coarse_width),
            "further": exchange(coarse_width),
            "upward": exchange(middle) | {"up": (coarse_width, middle)},
            "second": stage | {"up": (middle, width)},
        }
        return {
            "begin_analysis": (bands, bands),
            "begin_read": (3 * bands, width),
            "begin_middle_bias": (middle,),
            "begin_coarse_bias": (coarse_width,),
        } | {
            f"{step}_{name}": (stages // 2, *shape)
            for step, shapes in per_round.items()
            for name, shape in shapes.items()
        }

    def tile_footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        border = self._start_step.reach + RIM
        reach = border + self.stages // 2 * steps.ROUND_REACH
        return Footprint(reach, border, period=8, channels=self.channels)

    def _by_step(self, correlation: Array | None) -> ByStep:
        """The weights as the steps take them. Those of the rounds are stacked."""
        by_step: ByStep = {}
        for full_name, weight in self.weights.items():
            step, _, name = full_name.partition("_")
            by_step.setdefault(step, {})[name] = weight
            if name == "analysis":
                by_step[step]["blind"] = without_mean(weight, self.channels)
        return by_step

    def _started(self, tile: Tile) -> Grids:
        """The tile with its first estimate, and without the padding that this uses up."""
        grids = {"pixels": tile.pixels, "inside": tile.inside[None]}
        if tile.noise_map is not None:
            grids["noise_map"] = tile.noise_map
        grids = self._start_step.apply(tile.correlation, grids, tile.inside.shape)
        return {n: trim(x, self._start_step.reach, x.ndim - 1) for n, x in grids.items()}

    def _improved(self, grids: Grids, correlation: Array | None, *, unroll: bool = False) -> Array:
        """The final estimate. Unrolled, it takes longer to compile, and its gradient is quicker."""
        if unroll or on_host(grids):
            plan = [steps.OPENING, *[steps.BETWEEN, steps.ONWARD] * (self.stages // 2)]
            plan[-1] = steps.CLOSING
            for step, weights in zip(plan, _in_order(self, correlation), strict=True):
                grids = step.apply(weights, grids, grids["pixels"].shape[1:])
            return grids["estimate"]

        stacked = self._by_step(correlation)
        fixed = grids | steps.begin(stacked.pop("begin"), grids)
        state = {name: fixed[name] for name in ("noise", "fine", "middle", "coarse")}

        def one_round(state: Grids, weights: ByStep) -> tuple[Grids, None]:
            for name, operation in steps.ROUND.items():
                state = state | operation(weights[name], fixed | state)
            return state, None

        return steps.end(None, fixed | jax.lax.scan(one_round, state, stacked)[0])["estimate"]

    def _denoise_channels(self, tile: Tile) -> Array:
        return self._improved(self._started(tile), tile.correlation)


@tuned_jit()
def _in_order(model: DeepCascade, correlation: Array | None) -> list[list[Any]]:
    """The weights for each step of `_improved`'s plan."""
    stacked = model._by_step(correlation)
    by_step: list[list[Any]] = [[stacked["begin"]]]
    for k in range(model.stages // 2):
        first, *between, second = ({n: w[k] for n, w in stacked[op].items()} for op in steps.ROUND)
        by_step[-1].append(first)
        by_step += [between, [second]]
    by_step[-1].append(None)
    return by_step

"""What all cascades share: weights whose shapes follow from a few sizes, and a first estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxshrink._arrays import EXACT
from jaxshrink._checks import check_choice, check_count
from jaxshrink._keys import key_data
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.denoisers._haar import Generic
from jaxshrink.denoisers.cascade import _windows as windows
from jaxshrink.runtime import Tile, map_items, on_cpu
from jaxshrink.transforms import Haar

Weights = dict[str, Array]
Shapes = dict[str, tuple[int, ...]]
# No input, however unlike the training images, is changed by more than this many σ.
LIMIT = 8
START = Haar(levels=4, boundary="valid")


class Learned(Denoiser):
    """`width` and `coarse_width` count the context features on the finest and coarsest grids."""

    # By the end of their names, the weights whose random start is smaller than usual.
    _init_scales: ClassVar[dict[str, float]]
    _dims: ClassVar[int] = 2

    weights: Weights
    channels: int = static(1)
    width: int = static(40)
    coarse_width: int = static(48)
    stages: int = static(6)

    @classmethod
    def _shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
        raise NotImplementedError

    @classmethod
    def _checked_shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
        check_choice("channels", channels, (1, 3))
        check_count("stages", stages)
        if min(width, coarse_width) < 4 or width % 4 or coarse_width % 4:
            raise ValueError(
                f"widths must be positive multiples of 4, not {width} and {coarse_width}"
            )
        return cls._shapes(channels, width, coarse_width, stages)

    def reinitialised(self, key: Array, **structure: Any) -> Self:
        """An untrained model to fit from scratch, with other `stages` or widths if given.

        It has cosine (DCT) filters and random context weights, and barely changes its first guess.
        """
        size = {name: value for name, value in vars(self).items() if name != "weights"}
        for name in structure:
            check_choice("field", name, size)
        size |= structure
        boundary = size.pop("boundary")
        shapes, rng = self._checked_shapes(**size), np.random.default_rng(key_data(key))

        def filters(samples: int, bands: int) -> np.ndarray:
            side = round((samples / size["channels"]) ** (1 / self._dims))
            return windows.dct_filters(size["channels"], side, self._dims, bands)

        def draw(name: str, shape: tuple[int, ...]) -> Any:
            role = name.rpartition("_")[2]
            if role == "analysis":
                return np.broadcast_to(filters(shape[-2], shape[-1]), shape)
            if role == "synthesis":
                return np.broadcast_to(filters(shape[-1], shape[-2]).T, shape)
            if role == "bias":
                return np.zeros(shape)
            return rng.normal(size=shape) * self._init_scales.get(role, 1) / shape[-2] ** 0.5

        weights = {name: draw(name, shape).astype(np.float32) for name, shape in shapes.items()}
        return type(self)(weights=weights, boundary=boundary, **size)

    def _check_structure(self) -> None:
        wanted = self._checked_shapes(self.channels, self.width, self.coarse_width, self.stages)
        if {name: weight.shape for name, weight in self.weights.items()} != wanted:
            raise ValueError(
                "the weights do not fit these channels, widths and stages; to train another "
                "size, start from model.reinitialised(key, ...)"
            )

    def denoise_tile(self, tile: Tile, totals: None) -> Array:
        if self.channels > 1:
            return self._denoise_channels(tile)
        planes = {name: getattr(tile, name) for name in ("pixels", "noise_map", "correlation")}
        tile = dataclasses.replace(tile, **jax.tree.map(lambda x: x[None], planes))
        return self._denoise_channels(tile)[0]

    def _denoise_channels(self, tile: Tile) -> Array:
        """As `denoise_tile`, for a tile that has an axis of channels even if it is grey."""
        raise NotImplementedError


def each_channel(fn: Callable[[PyTree], Array], planes: PyTree) -> Array:
    return map_items(fn, planes, 1 if on_cpu() else len(jax.tree.leaves(planes)[0]))


def generic_start(pixels: Array) -> Array:
    """What `generic` makes of each channel, without `START.margin` pixels at each border."""
    with jax.ensure_compile_time_eval():
        generic = jax.tree.map(lambda leaf: leaf.astype(pixels.dtype), Generic())
    return each_channel(generic._filtered, pixels)


def zero_mean(filters: Array, channels: int) -> Array:
    """Filters whose mean is 0 in each channel, so that an offset changes nothing."""
    places = filters.shape[-2] // channels
    centring = np.kron(np.eye(places) - 1 / places, np.eye(channels)).astype(filters.dtype)
    # With one for each round, stacked filters need no transposition, which is slow to compile.
    centring = np.tile(centring, (*filters.shape[:-2], 1, 1))
    return jnp.matmul(centring, filters, precision=EXACT)

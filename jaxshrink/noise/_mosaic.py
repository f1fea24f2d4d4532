"""Raw sensor frames, whose neighbouring pixels lie behind different colour filters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxshrink._arrays import blend, constant, namespace, ramp, ratio, working_dtype
from jaxshrink.noise._models import Gaussian, Speckle
from jaxshrink.noise._poisson import Poisson
from jaxshrink.noise._protocol import Description, FullDescription, NoiseModel, describe
from jaxshrink.noise._rician import Rician
from jaxshrink.noise.estimation import TIE, grid_counts, is_large_enough

_LEAST_DIAGONAL, _LEAST_SHARE = 0.1, 0.4


def mosaic_share(image: Any) -> Any:
    """From 0 to 1: how surely a (channels, *spatial) image is one, by its windows' 2×2 pattern.

    Denoising the four colours apart removes nothing of the pattern, whatever has made it.
    """
    if image.ndim != 3 or len(image) > 1 or not is_large_enough(image):
        return np.float32(0)
    xp, windows = namespace(image), constant(_windows(image[0]))
    if xp is np and not _may_have_a_pattern(windows):  # This spares most of the time.
        return np.float32(0)
    windows = windows.astype(working_dtype(image.dtype))
    lowest = windows.min((0, 2), keepdims=True)
    contrast = windows.max((0, 2), keepdims=True) - lowest
    a, b, c, d = windows = (windows - lowest) / xp.where(contrast > 0, contrast, 1)
    differences = xp.stack([a - b + c - d, a + b - c - d, a - b - c + d])
    pattern, spread = differences.mean(2) ** 2, differences.var(2) + 1e-9
    # By chance a pattern is 1/64 of the spread. Stripes and slopes show in the first two
    # differences, and a Bayer filter in the diagonal one too.
    has_pattern = ramp(pattern.sum(0) / spread.sum(0), 0.4, 0.6)
    has_pattern *= ramp(pattern[2] / spread[2], _LEAST_DIAGONAL, 0.15)
    # Dither has such a pattern too, but hardly a value between a window's least and greatest.
    is_between = ramp(0.5 - abs(windows - 0.5), TIE, 2 * TIE)
    is_raw = has_pattern * ramp(is_between.mean((0, 2)), 0.1, 0.2)
    return ramp(ratio(is_raw.sum(), xp.sign(contrast).sum()), _LEAST_SHARE, 0.6)


def _may_have_a_pattern(windows: np.ndarray) -> bool:
    """Whether enough windows pass the test of their diagonal differences."""
    a, b, c, d = windows.astype(float)
    diagonal = a - b - c + d
    pattern, power = diagonal.sum(1) ** 2 / 64, np.vecdot(diagonal, diagonal)
    passing = pattern > _LEAST_DIAGONAL * (power - pattern)
    return passing.sum() > _LEAST_SHARE * np.count_nonzero(power)


def _windows(plane: Any) -> Any:
    """About 64 windows of 16×16 pixels, as (corner of a 2×2 block, window, block)."""
    rows, columns = (n // 16 for n in plane.shape)
    down, across = grid_counts([rows, columns], 64)
    grid = plane[: 16 * rows, : 16 * columns].reshape(rows, 8, 2, columns, 8, 2)
    chosen = grid[:: rows // down, :, :, :: columns // across].transpose(2, 5, 0, 3, 1, 4)
    return chosen.reshape(4, -1, 64)


def sorted_by_filter(image: Any, mosaic: Any, *, undo: bool = False) -> Any:
    """If `mosaic`, the four filters' pixels as four quarters, which mirror each other."""
    xp = namespace(image, mosaic)
    if (
        image is None
        or image.ndim != 3
        or len(image) > 1
        or (namespace(mosaic) is np and not mosaic)
    ):
        return image
    for axis in (1, 2):
        unchanged = np.arange(image.shape[axis])
        order = np.concatenate([unchanged[::2], unchanged[1::2][::-1]])
        index = xp.where(mosaic, order.argsort() if undo else order, unchanged)
        image = xp.take(image, index, axis)
    return image


def either_way(image: Any, describe_as: Callable[[Any], FullDescription]) -> FullDescription:
    """`describe_as(is_mosaic)`. In doubt a host image gets both, which blend in the result.

    A compiled program holds one. It removes ever less as the doubt grows, so nothing jumps.
    """
    share = mosaic_share(image)
    likelier = describe_as(share > 0.5)
    if namespace(share) is not np:
        doubt = ramp(abs(share - 0.5), 0.25, 0)
        return likelier.then(lambda x: blend(x, image, doubt).astype(x.dtype))
    if share in (0, 1):
        return likelier
    return likelier.replace(other=(describe_as(share <= 0.5), min(share, 1 - share)))


def unsorted(described: FullDescription, valid: Any, mosaic: Any) -> FullDescription:
    """A description of pixels that are sorted by colour filter, with the way back."""
    described = described.replace(valid=sorted_by_filter(valid, mosaic), mosaic=mosaic)
    if namespace(mosaic) is np and not mosaic:
        return described
    return described.then(lambda estimate: sorted_by_filter(estimate, mosaic, undo=True))


@dataclasses.dataclass(frozen=True)
class _PerFilter(NoiseModel):
    """If the image is a Bayer mosaic, its four colours are denoised apart."""

    noise: NoiseModel

    @property
    def _is_additive(self) -> bool:  # type: ignore[override]
        return self.noise._is_additive

    def describe(self, image: Any, sigma: Any = None, valid: Any = None) -> Description:
        def describe_as(mosaic: Any) -> FullDescription:
            def arranged(x: Any) -> Any:
                if x is None or np.size(x) == 1 or (namespace(mosaic) is np and not mosaic):
                    return x
                return sorted_by_filter(namespace(x).broadcast_to(x, image.shape), mosaic)

            return unsorted(
                describe(self.noise, *map(arranged, (image, sigma, valid))), valid, mosaic
            )

        return either_way(image, describe_as)

    def _for_frames(self, image: Any, valid: Any) -> NoiseModel:
        mosaic = mosaic_share(image) > 0.5
        in_order = (sorted_by_filter(x, mosaic) for x in (image, valid))
        return _PerFilter(self.noise._for_frames(*in_order))


def minding_mosaics(noise: NoiseModel) -> NoiseModel:
    """Models that estimate mind them already, and others may depend on the pixels' own order."""
    return _PerFilter(noise) if type(noise) in (Gaussian, Speckle, Poisson, Rician) else noise

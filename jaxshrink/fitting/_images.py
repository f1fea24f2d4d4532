"""The images and noise levels that a fit or a sweep is given, checked."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxshrink.io import Dataset
from jaxshrink.runtime import Layout, as_array, checked_sigma, value_range


def noise_levels(sigmas: Any) -> list[float]:
    values = np.ravel(checked_sigma(sigmas)).tolist()
    if 0 in values:
        raise ValueError("sigma 0 leaves nothing to fit or measure; use positive levels")
    return [float(value) for value in values]


class Images(Sequence[np.ndarray]):
    """A checked, lazy view of the caller's images as (height, width, channels) arrays."""

    source: Any
    _channel_axis: int | None

    def __init__(self, images: Any, channel_axis: int | None) -> None:
        if isinstance(images, Images):
            images, channel_axis = images.source, images._channel_axis
        if isinstance(images, str) or not hasattr(images, "__len__"):
            raise TypeError("images must be a list, an array or dataset(...), which opens folders")
        if isinstance(images, Dataset) and len(images):
            channel_axis = -1 if images.stored(0).ndim == 3 else None
        elif getattr(images, "ndim", None) == 2 + (channel_axis is not None):
            images = [images]
        if not len(images):
            raise ValueError("there are no images; pass at least one")
        self.source, self._channel_axis = images, channel_axis
        self.channels = self._stored(0).shape[-1]

    def __len__(self) -> int:
        return len(self.source)

    @functools.cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        return [image.shape for image in self]

    def __getitem__(self, index: Any) -> Any:
        image = self._stored(index)
        if image.shape[-1] != self.channels:
            raise ValueError(f"image {index} has another number of channels; make them all alike")
        if image.dtype.kind == "f":
            with np.errstate(over="ignore"):
                value_range(image.astype(np.float32, copy=False))
        return image

    def _stored(self, index: int) -> np.ndarray:
        if not 0 <= index < len(self):
            raise IndexError(index)
        source, axis = self.source, self._channel_axis
        image = np.asarray(
            as_array(source.stored(index) if isinstance(source, Dataset) else source[index])
        )
        if image.ndim != 2 + (axis is not None):
            raise ValueError(
                f"image {index} has shape {image.shape}; pass 2-D images, or colour ones with "
                "channel_axis"
            )
        Layout.of(image.shape, axis, 2)
        return image[..., None] if axis is None else np.moveaxis(image, axis, -1)

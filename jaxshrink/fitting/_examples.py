"""Images and noise levels as a stream of equal-shaped chunks."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxshrink._checks import check_count
from jaxshrink.io import Dataset
from jaxshrink.runtime import _devices
from jaxshrink.runtime._layout import Layout, as_array, checked_sigma, value_range


class Example(NamedTuple):
    image: Any  # (height, width, channels)
    sigma: Any
    key: Any  # as key data
    index: Any  # with `key`, fixes the noise
    weight: Any  # 0 for one that only fills a chunk

    def noise_key(self) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key), self.index)


def key_data(key: Any) -> np.ndarray:
    try:
        return np.asarray(jax.random.key_data(key))
    except TypeError as error:
        raise TypeError(
            f"key must be a JAX PRNG key, not {key!r}; use jax.random.key(0)"
        ) from error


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

    def __getitem__(self, index: Any) -> Any:
        image = self._stored(index)
        if image.shape[-1] != self.channels:
            raise ValueError(f"image {index} has another number of channels; make them all alike")
        if image.dtype.kind == "f":
            value_range(image[None], np.dtype(np.float32))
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


@dataclasses.dataclass(frozen=True)
class Examples:
    """Every image at every σ. An image's noise depends on the key and its index alone."""

    images: Images
    sigmas: Any  # one row for all images, or one per image
    key: np.ndarray
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)

    @property
    def mesh(self) -> Mesh:
        return _devices.mesh_of(jax.devices())

    def __len__(self) -> int:
        return len(self.images) * np.shape(self.sigmas)[-1]

    def __iter__(self) -> Iterator[Example]:
        """Chunks, spread over the devices. Each image shape has one chunk shape."""
        rows = np.broadcast_to(self.sigmas, (len(self.images), np.shape(self.sigmas)[-1]))
        waiting: dict[tuple[int, ...], list[Example]] = {}
        for index, (stored, row) in enumerate(zip(self.images, rows, strict=True)):
            image = stored.astype(np.float32)
            for sigma in row:
                group = waiting.setdefault(image.shape, [])
                group.append(Example(image, sigma, self.key, index, 1))
                if len(group) == self._length(image.size):
                    yield stacked(waiting.pop(image.shape), len(group), self.mesh)
        for group in waiting.values():
            yield stacked(group, self._length(group[0].image.size), self.mesh)

    def _length(self, size: int) -> int:
        return min(len(self), self.chunk_size or self.mesh.size * _devices.items_per_step(size))


def stacked(group: list[Example], length: int, mesh: Mesh) -> Example:
    """One chunk of at least `length` examples that the devices can share evenly."""
    spare = length + -length % mesh.size - len(group)
    fields = zip(*group, *[group[-1]._replace(weight=0)] * spare, strict=True)
    dtypes = (jnp.float32, jnp.float32, jnp.uint32, jnp.uint32, jnp.float32)
    chunk = Example(*(np.array(f, dtype) for f, dtype in zip(fields, dtypes, strict=True)))
    return chunk if mesh.size == 1 else _devices.spread(chunk, mesh)

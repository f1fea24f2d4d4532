"""From the caller's array to (items, channels, *spatial) and back, with the input checks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshrink._arrays import is_traced, namespace
from jaxshrink._checks import check_count


def as_array(value: Any, name: str = "image") -> Any:
    """A tracer or accelerator array as it is; anything else as a real NumPy array."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first, as with .filled(value)")
    if is_traced(value):
        array: Any = jnp.asarray(value)
    elif isinstance(value, jax.Array) and any(d.platform != "cpu" for d in value.devices()):
        array = value
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; pass items of one shape at a time") from error
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; denoise the real and imaginary parts separately")
    if array.dtype.kind not in "biuf":
        if not jnp.issubdtype(array.dtype, jnp.floating):
            raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
        array = array.astype(np.float32)  # bfloat16 and its kin
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); every axis needs an entry")
    return array


def value_range(items: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Each item's least and greatest value. Refuses NaN and infinity where values are known."""
    axes = tuple(range(1, items.ndim))
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = items.min(axes).astype(dtype), items.max(axes).astype(dtype)
    if not is_traced(low) and not (np.isfinite(low).all() and np.isfinite(high).all()):
        if bad := int((~np.isfinite(items)).sum()):
            raise ValueError(
                f"image has {bad} NaN or infinite pixels; replace them first, as with "
                "numpy.nan_to_num"
            )
        raise ValueError(f"image values overflow {dtype}; rescale them or enable jax_enable_x64")
    return low, high


def checked_sigma(sigma: Any) -> Any:
    sigma = as_array(sigma, "sigma")
    if not is_traced(sigma) and not np.all(np.isfinite(sigma) & (sigma >= 0)):
        raise ValueError(f"sigma must be finite and not negative, but it is {sigma}")
    return sigma


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which axes of an array are the batch, the channels and the signal."""

    batch: tuple[int, ...]
    channels: int
    spatial: tuple[int, ...]
    channel_axis: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None, dims: int | None) -> "Layout":
        rest, channels = list(shape), 1
        if channel_axis is not None:
            check_count("channel_axis", channel_axis, -len(shape), len(shape) - 1)
            channels = rest.pop(channel_axis)
        elif dims is None and _looks_like_colour(shape):
            raise ValueError(
                f"shape {shape} looks like a colour image: pass channel_axis=-1, or "
                f"spatial_dims=2 if it is a batch of images {shape[-1]} pixels wide"
            )
        if dims is None:
            dims = 1 if len(rest) < 2 else 2
        check_count("spatial_dims", dims, 1, 3)
        if len(rest) < dims:
            raise ValueError(
                f"shape {shape} has too few axes for {dims}-D data; check channel_axis and "
                "spatial_dims"
            )
        return cls(tuple(rest[:-dims]), channels, tuple(rest[-dims:]), channel_axis)

    def to_items(self, x: Any) -> Any:
        if self.channel_axis is not None:
            x = namespace(x).moveaxis(x, self.channel_axis, len(self.batch))
        return x.reshape(-1, self.channels, *self.spatial)

    def from_items(self, items: Any) -> Any:
        if self.channel_axis is None:
            return items.reshape(*self.batch, *self.spatial)
        x = items.reshape(*self.batch, self.channels, *self.spatial)
        return namespace(x).moveaxis(x, len(self.batch), self.channel_axis)

    def per_item(self, sigma: Any) -> Any:
        sigma = checked_sigma(sigma)
        if sigma.ndim and sigma.shape != self.batch:
            raise ValueError(
                f"sigma has shape {sigma.shape}; pass a scalar, or one value per item of the "
                f"batch, whose shape is {self.batch}"
            )
        return namespace(sigma).broadcast_to(sigma, self.batch).reshape(math.prod(self.batch))


def _looks_like_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 3 and (shape[-1] == 3 or shape[-1] <= 4 < min(shape[-3:-1]))

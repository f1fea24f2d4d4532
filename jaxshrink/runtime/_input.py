"""The caller's arrays, checked and laid out once."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxshrink._arrays import is_traced, namespace, working_dtype
from jaxshrink._pytree import Pytree, static
from jaxshrink.runtime._layout import Layout


class Item(NamedTuple):
    """One (channels, *spatial) image, or a batch of them along further leading axes."""

    image: Any
    sigma: Any  # broadcasts against the image; None is to be estimated
    valid: Any  # broadcasts against the image; None if no pixel is missing


class Input(Pytree):
    """An image with its σ and mask, all three with the caller's axes.

    `bounds` has each item's least and greatest valid value, if they are known on the host.
    """

    arrays: Item
    bounds: Any
    layout: Layout = static()

    @classmethod
    def of(
        cls,
        image: Any,
        sigma: Any = None,
        *,
        mask: Any = None,
        channel_axis: int | None = None,
        spatial_dims: int | None = None,
    ) -> "Input":
        masked = isinstance(image, np.ma.MaskedArray)
        x = as_array(image.data if masked else image)
        layout = Layout.of(x.shape, channel_axis, spatial_dims)
        valid = None if mask is None else _checked_mask(mask, x.shape, layout)
        if masked and np.ma.is_masked(image):
            valid = ~image.mask if valid is None else ~image.mask & valid
        if sigma is not None:
            sigma = _with_axes_of(x.shape, checked_sigma(sigma), layout)
            sigma = sigma.astype(working_dtype(x.dtype))
        bounds = None
        if not is_traced(x, valid):
            with _at_once(x, valid):
                where = None if valid is None else layout.arrange(valid)
                bounds = value_range(layout.arrange(x), len(layout.batch), where)
        return cls(arrays=Item(x, sigma, valid), bounds=bounds, layout=layout)

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.arrays.image.dtype)

    @property
    def count(self) -> int:
        return math.prod(self.layout.batch)

    @property
    def on_host(self) -> bool:
        return namespace(self.arrays) is np

    def for_device(self) -> "Input":
        """With the image in a dtype that JAX takes."""
        with np.errstate(over="ignore"):  # A missing pixel may hold anything.
            image = self.arrays.image.astype(self.dtype, copy=False)
        return Input(arrays=self.arrays._replace(image=image), bounds=None, layout=self.layout)

    def batch(self) -> Item:
        """The arrays as (*batch, channels, *spatial), each with the whole batch's shape."""
        batch = self.layout.batch

        def arranged(x: Any) -> Any:
            x = self.layout.arrange(x)
            shape = batch + x.shape[len(batch) :]
            return x if x.shape == shape else namespace(x).broadcast_to(x, shape)

        return Item(*(None if x is None else arranged(x) for x in self.arrays))

    def items(self) -> Iterator[tuple[tuple[int, ...], Item]]:
        """Each item of the batch, with its index."""
        batch = self.batch()
        for index in np.ndindex(self.layout.batch):
            yield index, Item(*(None if x is None else x[index] for x in batch))


def as_array(value: Any, name: str = "image") -> Any:
    """A tracer, or an array that lies elsewhere than on one CPU, as it is; else a NumPy array."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first, as with .filled(value)")
    array: Any
    if isinstance(value, np.ndarray | int | float):
        array = np.asarray(value)
    elif is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, jax.Array) and [d.platform for d in value.devices()] != ["cpu"]:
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


def value_range(x: Any, batch_axes: int = 0, valid: Any = None) -> tuple[Any, Any]:
    """Each item's least and greatest valid value. Refuses NaN and infinity among known values."""
    xp, dtype, axes = namespace(x, valid), working_dtype(x.dtype), tuple(range(batch_axes, x.ndim))
    if valid is not None:
        x = xp.where(valid, x, x.dtype.type(0))
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = x.min(axes).astype(dtype), x.max(axes).astype(dtype)
    if not is_traced(low) and not (xp.isfinite(low).all() and xp.isfinite(high).all()):
        if bad := int((~xp.isfinite(x)).sum()):
            raise ValueError(
                f"image has {bad} NaN or infinite pixels; replace them, or to denoise around "
                "them pass mask=numpy.isfinite(image)"
            )
        raise ValueError(f"image values overflow {dtype}; rescale them or enable jax_enable_x64")
    return low, high


def checked_sigma(sigma: Any, name: str = "sigma") -> Any:
    sigma = as_array(sigma, name)
    if not is_traced(sigma):
        with _at_once(sigma):
            low, high = float(sigma.min()), float(sigma.max())
        if not 0 <= low <= high < math.inf:
            worst = high if low >= 0 else low
            raise ValueError(f"{name} must be finite and not negative, but it holds {worst:g}")
    return sigma


def _at_once(*arrays: Any) -> contextlib.AbstractContextManager[Any]:
    """Work on known JAX arrays is not staged into the caller's program. NumPy's never is."""
    return contextlib.nullcontext() if namespace(arrays) is np else jax.ensure_compile_time_eval()


def _with_axes_of(shape: tuple[int, ...], sigma: Any, layout: Layout) -> Any:
    if not sigma.ndim:
        return sigma.reshape((1,) * len(shape))
    if sigma.shape == layout.batch:
        return layout.restore(sigma.reshape(sigma.shape + (1,) * (1 + len(layout.spatial))))
    if sigma.ndim != len(shape) or not _broadcasts(sigma.shape, shape):
        raise ValueError(
            f"sigma has shape {sigma.shape}; pass a scalar, one value per item of the batch, "
            f"whose shape is {layout.batch}, or an array with the image's {len(shape)} axes that "
            f"broadcasts against {shape}"
        )
    return sigma


def _checked_mask(mask: Any, shape: tuple[int, ...], layout: Layout) -> Any:
    """The mask with as many axes as the image. One without the channel axis holds for all."""
    valid = as_array(mask, "mask")
    if valid.dtype != bool:
        raise ValueError(f"mask must be boolean, not {valid.dtype}; pass such as mask != 0")
    pixels, readings = layout.batch + layout.spatial, []
    if valid.ndim <= len(shape) and _broadcasts(valid.shape, shape):
        readings.append(valid.reshape((1,) * (len(shape) - valid.ndim) + valid.shape))
    if len(layout.spatial) <= valid.ndim <= len(pixels) and _broadcasts(valid.shape, pixels):
        whole = valid.reshape((1,) * (len(pixels) - valid.ndim) + valid.shape)
        readings.append(layout.restore(namespace(whole).expand_dims(whole, len(layout.batch))))
    if not readings:
        raise ValueError(
            f"mask has shape {valid.shape}; pass one that broadcasts against the image's {shape}"
        )
    return readings[-1]


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))

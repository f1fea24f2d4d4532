"""The caller's arrays, checked and laid out once."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import AnyArray, displayed, is_staged, is_traced, namespace, working_dtype
from jaxshrink._checks import check_count
from jaxshrink._platform import refuse_if_forked
from jaxshrink._precision import check_precision
from jaxshrink._pytree import Pytree, static
from jaxshrink.runtime._complex import Complex
from jaxshrink.runtime._devices import on_cpu
from jaxshrink.runtime._layout import Layout

# The least and the greatest valid value.
Bounds = tuple[AnyArray, AnyArray]


class Item(NamedTuple):
    """One (channels, *spatial) image, or a batch of them along further leading axes."""

    image: AnyArray
    sigma: AnyArray | None  # broadcasts against the image; None is to be estimated
    valid: AnyArray | None  # broadcasts against the image; None if no pixel is missing
    bounds: Bounds | None = None  # if they are known already


class Input(Pytree):
    """An image with its σ and mask, all three with the caller's axes, and each item's bounds."""

    image: AnyArray
    sigma: AnyArray | None
    valid: AnyArray | None
    bounds: Bounds | None
    layout: Layout = static()
    complex: Complex | None = None  # the caller's image, if these are its real and imaginary parts

    @classmethod
    def of(
        cls,
        image: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        channel_axis: int | None = None,
        spatial_dims: int | None = None,
        has_frames: bool = False,
    ) -> "Input":
        x = as_image(image.data if isinstance(image, np.ma.MaskedArray) else image)
        if isinstance(x, jax.Array) and not is_staged(x, sigma, mask):
            return _on_device(x, sigma, mask, channel_axis, spatial_dims, has_frames)
        layout = Layout.of(x.shape, channel_axis, spatial_dims)
        valid = None if mask is None else mask_for(as_array(mask, "mask"), x.shape, layout)
        if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
            unmasked = ~np.ma.getmaskarray(image)
            valid = unmasked if valid is None else unmasked & valid
        if sigma is not None:
            sigma = sigma_for(checked_sigma(sigma), x.shape, layout)
        pixels, level, known = jax.tree.map(layout.arrange, (x, sigma, valid))
        check_precision(pixels, "image", len(layout.spatial), sigma=level, valid=known)
        if sigma is not None:
            sigma = sigma.astype(np.finfo(working_dtype(x.dtype)).dtype)
        whole = None
        if np.iscomplexobj(x):
            # One NaN would spoil the phase, and so all pixels.
            _known_bounds(displayed(x), valid, layout)
            whole = Complex.of(x, valid, layout, has_frames)
            x, layout = whole.parts(), whole.layout_of_parts
            sigma, valid = jax.tree.map(whole.for_both_parts, (sigma, valid))
        bounds = _known_bounds(x, valid, layout)
        return cls(image=x, sigma=sigma, valid=valid, bounds=bounds, layout=layout, complex=whole)

    @classmethod
    def of_frames(
        cls,
        image: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        frame_axis: int,
        mask: ArrayLike | None = None,
        channel_axis: int | None = None,
        spatial_dims: int | None = None,
    ) -> "Input":
        """As `of`, with the frames moved to the first axis, which is then one of the batch."""
        x = image if isinstance(image, np.ma.MaskedArray) else as_image(image)
        check_count("frame_axis", frame_axis, -x.ndim, x.ndim - 1)
        axis, without_channels = frame_axis % x.ndim, frame_axis % x.ndim
        if channel_axis is not None:
            check_count("channel_axis", channel_axis, -x.ndim, x.ndim - 1)
            if (channel_axis := channel_axis % x.ndim) == axis:
                raise ValueError(f"frame_axis and channel_axis are both axis {axis}; change one")
            without_channels -= channel_axis < axis
            channel_axis += channel_axis < axis
        axes_of_a_frame = x.ndim - 1 - (channel_axis is not None)
        if axes_of_a_frame < (spatial_dims or 1):
            raise ValueError(f"shape {x.shape} has no axis for frames; leave out frame_axis")

        def moved(array: AnyArray) -> AnyArray:
            if array.ndim == x.ndim:
                return namespace(array).moveaxis(array, axis, 0)
            has_frames = array.ndim == axes_of_a_frame + 1
            return namespace(array).moveaxis(array, without_channels, 0) if has_frames else array

        return cls.of(
            moved(x),
            None if sigma is None else moved(as_array(sigma, "sigma")),
            mask=None if mask is None else moved(as_array(mask, "mask")),
            channel_axis=channel_axis,
            spatial_dims=1 if axes_of_a_frame == 1 else spatial_dims,
            has_frames=True,
        )

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.image.dtype)

    @property
    def count(self) -> int:
        return math.prod(self.layout.batch)

    @property
    def has_sigma_map(self) -> bool:
        if self.sigma is None:
            return False
        sides = list(self.sigma.shape)
        if self.layout.channel_axis is not None:
            del sides[self.layout.channel_axis]
        return any(n > 1 for n in sides[len(self.layout.batch) :])

    @property
    def on_host(self) -> bool:
        return namespace(self.image, self.sigma, self.valid) is np

    def for_device(self) -> "Input":
        """With the image in a dtype that JAX takes."""
        with np.errstate(over="ignore"):  # A missing pixel may hold anything.
            image = self.image.astype(self.dtype, copy=False)
        return dataclasses.replace(self, image=image, bounds=None)

    def batch(self) -> Item:
        """The arrays as (*batch, channels, *spatial), each with the whole batch's shape."""
        batch = self.layout.batch

        def arranged(x: AnyArray) -> AnyArray:
            x = self.layout.arrange(x)
            shape = batch + x.shape[len(batch) :]
            return x if x.shape == shape else namespace(x).broadcast_to(x, shape)

        image, sigma, valid = jax.tree.map(arranged, (self.image, self.sigma, self.valid))
        return Item(image, sigma, valid, self.bounds)

    def items(self) -> Iterator[tuple[tuple[int, ...], Item]]:
        """Each item of the batch, with its index."""
        batch = self.batch()
        for index in np.ndindex(self.layout.batch):
            yield index, jax.tree.map(operator.itemgetter(index), batch)


def placed_for(tile: int | None, *arrays: Any) -> Any:
    """In host memory if the tiles are fixed. Cutting them on a device compiles for each size."""
    is_known = tile is not None and not is_staged(arrays)
    is_on_one_device = is_known and getattr(arrays[0], "is_fully_replicated", False)
    return jax.device_get(arrays) if is_on_one_device else arrays


def _on_device(x: jax.Array, sigma: Any, mask: Any, *axes: Any) -> Input:
    """`Input.of` in one program. Each eager operation would be a launch, and each check a wait."""
    sigma, mask = (
        None if v is None else as_array(v, n) for v, n in [(sigma, "sigma"), (mask, "mask")]
    )
    given, is_sound = _laid_out(x, sigma, mask, *axes)
    if not is_sound:  # The checks on the host say what is wrong.
        _laid_out.__wrapped__(*jax.device_get((x, sigma, mask)), *axes)  # type: ignore[attr-defined]
    return dataclasses.replace(given, image=x) if given.image is None else given


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _laid_out(
    x: Any, sigma: Any, mask: Any, channel_axis: int | None, dims: int | None, has_frames: bool
) -> tuple[Input, Array]:
    """The input, without a copy of an unchanged image, and whether its values are all valid."""
    given = Input.of(
        x, sigma, mask=mask, channel_axis=channel_axis, spatial_dims=dims, has_frames=has_frames
    )
    is_sound = jnp.all(jnp.isfinite(given.image) | (False if given.valid is None else ~given.valid))
    if given.sigma is not None:
        is_sound &= jnp.all(jnp.isfinite(given.sigma) & (given.sigma >= 0))
    given = given.for_device()
    is_same = given.complex is None and given.dtype == x.dtype
    image: Any = None if is_same else given.image
    return dataclasses.replace(given, image=image), is_sound


def _known_bounds(x: AnyArray, valid: AnyArray | None, layout: Layout) -> Bounds | None:
    if is_traced(x, valid):
        return None
    with _evaluated_now(x, valid):
        where = None if valid is None else layout.arrange(valid)
        return value_range(layout.arrange(x), len(layout.batch), where)


def as_array(value: object, name: str) -> AnyArray:
    """As `as_image`, for what has to be real."""
    if np.iscomplexobj(array := as_image(value, name)):
        raise ValueError(f"{name} is complex; pass real numbers")
    return array


def as_image(value: object, name: str = "image") -> AnyArray:
    """A tracer, or an array that lies elsewhere than on one CPU, as it is; else a NumPy array."""
    refuse_if_forked()
    first = value[0] if isinstance(value, list | tuple) and value else value
    if getattr(first, "mode", None) in ("P", "PA") and hasattr(first, "getpalette"):
        raise ValueError(f"{name} holds the indices of a palette; pass {name}.convert('RGB')")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first, as with .filled(value)")
    array: AnyArray
    if isinstance(value, np.ndarray | int | float):
        array = np.asarray(value)
    elif is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, jax.Array) and not (
        on_cpu() and [d.platform for d in value.devices()] == ["cpu"]
    ):
        array = value
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; pass items of one shape at a time") from error
    if array.dtype.kind not in "biufc":
        if not jnp.issubdtype(array.dtype, jnp.floating):
            raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
        array = array.astype(np.float32)  # bfloat16 and its kin
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); every axis needs an entry")
    return array


def value_range(x: AnyArray, batch_axes: int = 0, valid: AnyArray | None = None) -> Bounds:
    """Each item's least and greatest valid value. Refuses NaN and infinity among known values."""
    xp, dtype, axes = namespace(x, valid), working_dtype(x.dtype), tuple(range(batch_axes, x.ndim))
    if is_traced(x):
        x = jax.lax.stop_gradient(x)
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


def checked_sigma(sigma: object, name: str = "sigma") -> AnyArray:
    sigma = as_array(sigma, name)
    if not is_traced(sigma):
        with _evaluated_now(sigma):
            low, high = float(sigma.min()), float(sigma.max())
        if not 0 <= low <= high < math.inf:
            worst = high if low >= 0 else low
            raise ValueError(f"{name} must be finite and not negative, but it holds {worst:g}")
    return sigma


def _evaluated_now(*arrays: AnyArray | None) -> contextlib.AbstractContextManager[None]:
    """Work on known JAX arrays is not staged into the caller's program. NumPy's never is."""
    return contextlib.nullcontext() if namespace(arrays) is np else jax.ensure_compile_time_eval()


def sigma_for(sigma: AnyArray, shape: tuple[int, ...], layout: Layout) -> AnyArray:
    """σ with as many axes as the image."""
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


def mask_for(valid: AnyArray, shape: tuple[int, ...], layout: Layout) -> AnyArray:
    """The mask with as many axes as the image. One without the channel axis holds for all."""
    if valid.dtype != bool:
        raise ValueError(f"mask must be boolean, not {valid.dtype}; pass such as mask != 0")
    pixels, candidates = layout.batch + layout.spatial, []
    if valid.ndim <= len(shape) and _broadcasts(valid.shape, shape):
        candidates.append(valid.reshape((1,) * (len(shape) - valid.ndim) + valid.shape))
    if len(layout.spatial) <= valid.ndim <= len(pixels) and _broadcasts(valid.shape, pixels):
        whole = valid.reshape((1,) * (len(pixels) - valid.ndim) + valid.shape)
        candidates.append(layout.restore(whole[(slice(None),) * len(layout.batch) + (None,)]))
    if not candidates:
        raise ValueError(
            f"mask has shape {valid.shape}; pass one that broadcasts against the image's {shape}"
        )
    return candidates[-1]


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))

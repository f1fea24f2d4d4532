"""What every denoiser is: a pytree of parameters that can be called on an image."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import is_traced, namespace, working_dtype
from jaxshrink._checks import check_choice, check_count
from jaxshrink._pytree import Pytree, field_names, static
from jaxshrink.runtime import _devices
from jaxshrink.runtime._apply import Cuts, aligned_empty, apply_streamed, apply_traced
from jaxshrink.runtime._compile import inside_jit, tuned_jit
from jaxshrink.runtime._layout import Layout, as_array, value_range
from jaxshrink.runtime._tiles import Footprint, Tile, plan
from jaxshrink.transforms._borders import BOUNDARIES

# Every denoiser class by the name under which it is saved.
KINDS: dict[str, type["Denoiser"]] = {}


class Denoiser(Pytree):
    """An immutable pytree: its leaves can be fitted, and its other fields are structure.

    Get one from `load`, `compose` or `fit`, and call it as `model(noisy, sigma)`.
    """

    # A subclass gives `_kind`, `_footprint` and `_shrink`. Batches, colour, units, borders and
    # tiles are handled here.
    _kind: ClassVar[str]
    # Optionally, a method from a tile to sums over its own pixels; `_shrink` gets their total.
    _measure: ClassVar[Any] = None

    boundary: str = static("mirror")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            KINDS[cls._kind] = cls

    def __post_init__(self) -> None:
        check_choice("boundary", self.boundary, BOUNDARIES)
        for name in field_names(self, is_static=False):
            object.__setattr__(self, name, _as_parameter(name, getattr(self, name)))
        self._check_structure()
        if not is_traced(self):
            self._check_values()

    def __call__(
        self,
        image: ArrayLike,
        sigma: ArrayLike,
        *,
        channel_axis: int | None = None,
        spatial_dims: int | None = None,
        tile: int | None = None,
    ) -> Array:
        """Remove white Gaussian noise of level `sigma`. The arguments are those of `denoise`."""
        x = as_array(image)
        layout = Layout.of(x.shape, channel_axis, spatial_dims)
        footprint = self._footprint(len(layout.spatial))
        if footprint.channels not in (1, layout.channels):
            raise ValueError(
                f"this denoiser takes {footprint.channels} channels, but the image has "
                f"{layout.channels}; check channel_axis, or load it with channels=1"
            )
        if tile is not None:
            check_count("tile", tile)
        cuts = plan(layout.spatial, footprint, self.boundary, tile)
        dtype = working_dtype(x.dtype)
        images, sigmas = layout.to_items(x), layout.per_item(sigma).astype(dtype)
        # The value nearest zero: subtracting it never costs precision, and zeroes a constant.
        low, high = value_range(jax.lax.stop_gradient(images) if is_traced(x) else images, dtype)
        centres = namespace(low).clip(dtype.type(0), low, high)

        traced = is_traced(self, x, sigmas) or inside_jit()
        shard = not traced and len(images) > 1 and jax.local_device_count() > 1
        one_piece = tile is None and len(images) == 1 and all(cut.count == 1 for cut in cuts)
        if not (traced or shard or one_piece) and _devices.on_cpu():
            out = aligned_empty(x.shape, dtype)
            if np.may_share_memory(view := layout.to_items(out), out):
                apply_streamed(self, (images, sigmas, centres), cuts, view)
                return jax.device_put(out, may_alias=True)
        items = (images.astype(dtype, copy=False), sigmas, centres)
        if shard:
            mesh = _devices.mesh_of(jax.local_devices())
            result = _apply_sharded(self, _devices.spread(items, mesh), cuts, mesh)
            return layout.from_items(result[: len(images)])
        return layout.from_items(apply_traced(self, items, cuts))

    def replace(self, **fields: Any) -> Self:
        """A copy with some parameters or structure changed."""
        for name in fields:
            check_choice("field", name, [f.name for f in dataclasses.fields(self)])
        return dataclasses.replace(self, **fields)

    def _footprint(self, dims: int) -> Footprint:
        """Raises if the method has no meaning in `dims` dimensions."""
        raise NotImplementedError

    def _shrink(self, tile: Tile, totals: Any) -> Array:
        """Denoise `tile.pixels`, whose noise level is 1. Any of the padding may be dropped."""
        raise NotImplementedError

    def _check_structure(self) -> None:
        """Raise if static fields, or the shapes of leaves, are wrong."""

    def _check_values(self) -> None:
        """Raise if the (concrete) leaves are out of range."""

    def _to_free(self) -> Any:
        """The parameters, mapped so that any real values are valid. Fitting works on these."""
        return jax.tree.leaves(self)

    def _from_free(self, free: Any) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), free)

    def _require_images(self, dims: int) -> None:
        if dims != 2:
            raise ValueError(
                f"{self._kind!r} is for 2-D images, not {dims}-D data; use bivariate, neigh, "
                "block, bayes, sure, visu, hybrid, tv, soft, hard or garrote"
            )


class Positive(Denoiser):
    """A denoiser whose parameters are positive scalars, fitted through their logarithms."""

    def _check_structure(self) -> None:
        for name in field_names(self, is_static=False):
            if shape := jnp.shape(getattr(self, name)):
                raise ValueError(f"{name} must be a single number, but it has shape {shape}")

    def _check_values(self) -> None:
        for name in field_names(self, is_static=False):
            if (value := float(getattr(self, name))) <= 0:
                raise ValueError(f"{name} must be positive, but it is {value:g}")

    def _to_free(self) -> Any:
        return [jnp.log(leaf) for leaf in jax.tree.leaves(self)]

    def _from_free(self, free: Any) -> Self:
        return super()._from_free([jnp.exp(leaf) for leaf in free])


def _as_parameter(name: str, value: Any) -> Any:
    """Arrays of floats, alone or in dicts. A list of numbers is one array."""
    if isinstance(value, dict):
        return {key: _as_parameter(key, item) for key, item in value.items()}
    array = as_array(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    if is_traced(array):
        return array.astype(working_dtype(array.dtype))
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(working_dtype(array.dtype)))


@tuned_jit("cuts", "mesh")
def _apply_sharded(model: Denoiser, items: Any, cuts: Cuts, mesh: Any) -> Array:
    return _devices.per_device(lambda *args: apply_traced(*args, cuts), mesh, "keep")(model, items)

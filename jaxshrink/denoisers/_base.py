"""What every denoiser is: a pytree of parameters that can be called on an image."""

import dataclasses
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import is_traced, namespace, working_dtype
from jaxshrink._checks import check_choice
from jaxshrink._pytree import Pytree, field_names, path_name, static, stored, unmark
from jaxshrink.noise import Gaussian
from jaxshrink.runtime import Footprint, Input, Job, Tile, as_array, denoise_batch, placed_for
from jaxshrink.transforms import BOUNDARIES

# Every denoiser class by the name under which it is saved.
KINDS: dict[str, type["Denoiser"]] = {}


class Coordinates(Protocol):
    """A pytree that maps a denoiser's parameters to unconstrained real numbers, and back."""

    def _unconstrain(self, *, exact: bool = False) -> list[Array]: ...

    def _constrain(self, params: list[Array]) -> "Denoiser": ...


class Denoiser(Pytree):
    """An immutable pytree: its leaves can be fitted, and its other fields are structure.

    Get one from `load`, `compose` or `fit`, and call it as `model(noisy, sigma)`.

    A subclass is a dataclass. It defines `tile_footprint` and `denoise_tile`, and the library
    takes care of batches, colour, units, borders, tiles and devices. Its name in saved files is
    the `kind` in `class Mine(Denoiser, kind="mine")`, or else its module and class name.
    """

    _kind: ClassVar[str]
    # Whether the positive parameters must be single numbers.
    _scalars: ClassVar[bool] = False
    # Whether `denoise_tile` runs a `Pipeline`, and so takes a tile of NumPy arrays too.
    _is_pipeline: ClassVar[bool] = False
    # Whether it takes a complex tile. Otherwise it gets the real and the imaginary part apart.
    _takes_complex: ClassVar[bool] = False

    boundary: str = static("mirror")

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        cls._kind = kind or f"{cls.__module__}.{cls.__qualname__}"
        if KINDS.get(cls._kind, cls).__module__.startswith("jaxshrink.") and cls._kind in KINDS:
            raise ValueError(f"the kind {kind!r} is one of jaxshrink's; choose another name")
        KINDS[cls._kind] = cls

    def __post_init__(self) -> None:
        check_choice("boundary", self.boundary, BOUNDARIES)
        self._convert_parameters()
        self._check_structure()
        if not is_traced(self):
            self._check_values()

    def __call__(
        self,
        image: ArrayLike,
        sigma: ArrayLike | None,
        *,
        channel_axis: int | None = None,
        spatial_dims: int | None = None,
        tile: int | None = None,
        mask: ArrayLike | None = None,
    ) -> Array:
        """Remove white Gaussian noise of level `sigma`. The arguments are those of `denoise`.

        Unlike that, it detects nothing, and is continuous in the image.
        """
        image, sigma, mask = placed_for(tile, image, sigma, mask)
        given = Input.of(
            image, sigma, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims
        )
        return denoise_batch(Job(model=self, noise=Gaussian(), tile=tile), given)

    def replace(self, **fields: Any) -> Self:
        """A copy with some parameters or structure changed."""
        for name in fields:
            check_choice("field", name, [f.name for f in dataclasses.fields(self)])
        structure = {name: stored(self, name) for name in field_names(self, is_static=True)}
        return dataclasses.replace(self, **structure | fields)

    def tile_footprint(self, dims: int) -> Footprint:
        """What a tile of `dims`-D data needs. Raise `ValueError` if the method has no such form."""
        raise NotImplementedError(f"{type(self).__name__} needs a tile_footprint method")

    def measure_tile(self, tile: Tile) -> Any:
        """Optionally, a pytree of sums over `tile.own`, for statistics of the whole image."""
        return None

    def denoise_tile(self, tile: Tile, totals: Any) -> Array:
        """The denoised `tile.pixels`. Padding may be dropped, but equally much at both ends.

        `totals` is the sum of `measure_tile` over all tiles.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a denoise_tile method")

    @property
    def _measures(self) -> bool:
        return type(self).measure_tile is not Denoiser.measure_tile

    def _denoise(self, tile: Tile, totals: Any) -> Array:
        """`denoise_tile`. A tile without `totals` is the whole image, and gives them itself."""
        is_missing = totals is None and self._measures
        return self.denoise_tile(tile, self.measure_tile(tile) if is_missing else totals)

    def _convert_parameters(self) -> None:
        for name in field_names(self, is_static=False):
            object.__setattr__(self, name, as_parameters(name, getattr(self, name)))

    def _check_structure(self) -> None:
        """Raise if static fields, or the shapes of leaves, are wrong."""
        for name, leaf, is_positive in self._leaves():
            if self._scalars and is_positive and leaf.shape:
                raise ValueError(f"{name} must be a single number, but it has shape {leaf.shape}")

    def _check_values(self) -> None:
        """Raise if the (concrete) leaves are out of range."""
        for name, leaf, is_positive in self._leaves():
            if is_positive and (least := np.asarray(leaf).min()) <= 0:
                name = name.removeprefix("parameters/")
                raise ValueError(f"{name} must be positive, but it holds {least:g}")

    def _positive_paths(self) -> tuple[str, ...]:
        """The places in the pytree under which every leaf is positive."""
        return tuple(f.name for f in dataclasses.fields(self) if unmark(f)[0] == "positive")

    def _leaves(self) -> list[tuple[str, Any, bool]]:
        """Each leaf with its name, and whether it is positive."""
        roots = tuple(f"{path}/" for path in self._positive_paths())
        named = [(path_name(path), leaf) for path, leaf in jax.tree.leaves_with_path(self)]
        return [(name, leaf, f"{name}/".startswith(roots)) for name, leaf in named]

    def _unconstrain(self, *, exact: bool = False) -> list[Array]:
        """The parameters, mapped so that any real values are valid. Fitting works on these.

        Unless `exact`, they may move a little, off a point at which an optimiser would stall.
        """
        return [jnp.log(leaf) if positive else leaf for _, leaf, positive in self._leaves()]

    def _constrain(self, params: list[Array]) -> Self:
        signs = [positive for *_, positive in self._leaves()]
        leaves = [jnp.exp(x) if positive else x for x, positive in zip(params, signs, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _fit_coordinates(self) -> Coordinates:
        """What L-BFGS and the search move. A method may have some in which its loss is simpler."""
        return self

    def _require_images(self, dims: int) -> None:
        if dims != 2:
            raise ValueError(
                f"{self._kind!r} is for 2-D images, not {dims}-D data; use bivariate, neigh, "
                "block, bayes, sure, visu, hybrid, tv, soft, hard or garrote"
            )


def as_parameters(name: str, value: Any, like: Any = None) -> Any:
    """`value`, in any nesting of dicts, lists and tuples, with checked arrays as its leaves.

    A list of numbers, or of arrays of one shape, is one array, unless it replaces a list, `like`.
    """
    if isinstance(value, dict):
        old = like if isinstance(like, dict) else {}
        return {k: as_parameters(f"{name}/{k}", v, old.get(k)) for k, v in value.items()}
    if isinstance(value, list | tuple):
        listed = isinstance(like, list | tuple) and len(like) == len(value)
        if listed or _stacked_shape(value) is None:
            if type(value) not in (list, tuple):
                raise ValueError(f"{name} is a {type(value).__name__}; pass a dict, list or tuple")
            old_items = like if listed else [None] * len(value)
            pairs = enumerate(zip(value, old_items, strict=True))
            return type(value)(as_parameters(f"{name}/{i}", v, old) for i, (v, old) in pairs)
    return _as_leaf(name, value)


def _stacked_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of the one array that `value` makes, if it makes one."""
    if isinstance(value, dict) or unmark(value)[0]:
        return None
    if not isinstance(value, list | tuple):
        return np.shape(value)
    shapes = set(map(_stacked_shape, value))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(value), *shape)


def _as_leaf(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str) or callable(value):
        raise ValueError(
            f"{name} must be a number or an array of numbers, not {value!r}; mark an option that "
            "is not to be fitted with static(...)"
        )
    array = as_array(value, name)
    dtype = working_dtype(array.dtype)
    if is_traced(array):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval():
        if not namespace(array).isfinite(array).all():
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
        return jax.device_put(array.astype(dtype))

"""A user's own rule, paired with a transform."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import round_up
from jaxshrink._checks import check_choice
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.runtime._tiles import Footprint, Tile
from jaxshrink.transforms import DWT, SWT, Haar, WindowedDCT
from jaxshrink.transforms._coefficients import Bands

_OWN_FIELDS = ("rule", "transform", "boundary")


class Composed(Denoiser):
    """What `compose` returns. Its parameters can be read as attributes."""

    _kind = "composed"

    parameters: dict[str, Any]
    rule: Callable[..., Array] = static()
    transform: Any = static()

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["parameters"][name]
        except KeyError:
            raise AttributeError(f"this denoiser has no parameter {name!r}") from None

    def replace(self, **fields: Any) -> Self:
        for name in fields:
            check_choice("field", name, [*self.parameters, *_OWN_FIELDS])
        own = {name: fields.pop(name) for name in _OWN_FIELDS if name in fields}
        if "transform" in own:
            own.setdefault("boundary", _boundary_of(own["transform"]))
        return super().replace(parameters=self.parameters | fields, **own)

    def _check_structure(self) -> None:
        if not callable(self.rule):
            raise ValueError(f"rule must be a function of the coefficients, not {self.rule!r}")
        if not all(hasattr(self.transform, a) for a in ("analyse", "synthesise", "margin")):
            raise ValueError(
                "transform needs `analyse`, `synthesise` and `margin`, as "
                "jaxshrink.transforms.Haar() has"
            )
        try:
            inspect.signature(self.rule).bind(None, **self._arguments(1))
        except TypeError as error:
            raise ValueError(
                f"the rule cannot be called with the parameters {list(self.parameters)} ({error}); "
                "give compose() a starting value for each of the rule's parameters"
            ) from error

    def _arguments(self, level: int) -> dict[str, Any]:
        wants_level = "level" in inspect.signature(self.rule).parameters
        return self.parameters | ({"level": level} if wants_level else {})

    def _footprint(self, dims: int) -> Footprint:
        if dims != (own := getattr(self.transform, "spatial_dims", 2)):
            raise ValueError(
                f"this denoiser's transform is {own}-D, but the data is {dims}-D; compose it with "
                f"a transform that has spatial_dims={dims}"
            )
        period = getattr(self.transform, "period", 1)
        reach = round_up(self.transform.margin, period)
        return Footprint(reach, period=period, wraps=isinstance(self.transform, Haar | SWT))

    def _shrink(self, tile: Tile, totals: None) -> Array:
        transform = self.transform
        # The tile is padded already, so the transform needs no extension of its own.
        if isinstance(transform, Haar | WindowedDCT) and any(tile.pads):
            transform = dataclasses.replace(transform, boundary="valid")
        elif isinstance(transform, Haar | DWT | SWT):
            transform = dataclasses.replace(transform, boundary="periodic")
        if isinstance(transform, Haar):
            return transform._filter(tile.pixels, self._rule)
        return transform.synthesise(transform.analyse(tile.pixels).shrink(self._rule))

    def _rule(self, details: Bands, level: int) -> Bands:
        stacked = jnp.stack(details)
        result = jnp.asarray(self.rule(stacked, **self._arguments(level)))
        if result.shape != stacked.shape:
            raise ValueError(
                f"the rule must return the shape it gets, {stacked.shape}, not {result.shape}; "
                "return the shrunken coefficients"
            )
        return tuple(result)


def _boundary_of(transform: Any) -> str:
    return "periodic" if getattr(transform, "boundary", None) == "periodic" else "mirror"


def compose(rule: Callable[..., Any], *, transform: Any = None, **parameters: Any) -> Denoiser:
    """Make a denoiser from a shrinkage rule and a transform.

    Args:
        rule: called as `rule(details, **parameters)` for each level. `details` has the level's
            bands along its first axis, in units of σ. A rule with an argument named `level` also
            gets the level, counted from 1 at the finest.
        transform: one of `jaxshrink.transforms` (by default `Haar()`), or a hashable object with
            `analyse`, `synthesise`, `margin` and, if it decimates, `period`.
        **parameters: starting values, as numbers or arrays. These are what `fit` fits.

    >>> def smooth(w, level, width):
    ...     return w * (1 - jnp.exp(-((w * level / width) ** 2)))
    >>> model = compose(smooth, width=3.0)
    >>> model(jnp.ones((8, 8)), 1.0).shape, float(model.width)
    ((8, 8), 3.0)
    """
    transform = Haar() if transform is None else transform
    if taken := sorted(set(parameters) & {*_OWN_FIELDS, "level", "parameters", "replace"}):
        raise ValueError(f"{taken[0]!r} cannot name a parameter; rename it in the rule")
    return Composed(
        rule=rule, transform=transform, parameters=parameters, boundary=_boundary_of(transform)
    )

"""A denoiser applied again and again: the steps of an evolution."""

import dataclasses
import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import centred
from jaxshrink._checks import check_count
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.runtime import Footprint, Tile
from jaxshrink.transforms import fold


class Iterated(Denoiser, kind="iterated"):
    """What `iterate` returns. `models` has one denoiser for all steps, or one for each."""

    models: tuple[Denoiser, ...]
    steps: int = static()

    def replace(self, **fields: Any) -> Self:
        """As `Denoiser.replace`. A field of the steps is changed in each of them."""
        own = {name: fields.pop(name) for name in ("models", "steps") if name in fields}
        models = tuple(model.replace(**fields) for model in own.get("models", self.models))
        return super().replace(**own | {"models": models, "boundary": models[0].boundary})

    def tile_footprint(self, dims: int) -> Footprint:
        one = self.models[0].tile_footprint(dims)
        # At the image's edge one step's padding is enough, as the next step mirrors it anew.
        border = one.reach if one.border is None else one.border
        return one._replace(reach=self.steps * one.reach, border=border)

    def measure_tile(self, tile: Tile) -> Any:
        return _stacked([model.measure_tile(tile) for model in self.models])

    def denoise_tile(self, tile: Tile, totals: Any) -> Array:
        stacked = _stacked(self.models), totals

        @jax.checkpoint  # A gradient then holds one step at a time.
        def one_step(pixels: Array, number: Array) -> tuple[Array, None]:
            model, own_totals = jax.tree.map(lambda x: x[number % len(x)], stacked)
            estimate = model.denoise_tile(dataclasses.replace(tile, pixels=pixels), own_totals)
            return _padded_like(tile, estimate).astype(pixels.dtype), None

        return jax.lax.scan(one_step, tile.pixels, jnp.arange(self.steps))[0]

    @property
    def _measures(self) -> bool:
        return self.models[0]._measures

    @property
    def _takes_complex(self) -> bool:  # type: ignore[override]
        return self.models[0]._takes_complex

    def _convert_parameters(self) -> None:
        object.__setattr__(self, "models", tuple(self.models))

    def _check_structure(self) -> None:
        check_count("steps", self.steps)
        if len(self.models) not in (1, self.steps):
            raise ValueError(
                f"this evolution has parameters for {len(self.models)} steps, not {self.steps}; "
                "call iterate again on one of its models"
            )
        if len(set(map(jax.tree.structure, self.models))) > 1:
            raise ValueError("the steps of an evolution may differ only in their parameters")

    def _unconstrain(self, *, exact: bool = False) -> list[Array]:
        return [x for model in self.models for x in model._unconstrain(exact=exact)]

    def _constrain(self, params: list[Array]) -> Self:
        values, each = iter(params), len(params) // len(self.models)
        models = [model._constrain(list(itertools.islice(values, each))) for model in self.models]
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(models))


def _stacked(trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _padded_like(tile: Tile, estimate: Array) -> Array:
    """A step's estimate in the tile's shape, with the image mirrored beyond its edges."""
    if tile.spans is None:
        return centred(estimate, tile.pixels.shape)
    for axis, inside in enumerate(tile.spans, -len(tile.spans)):
        first, dropped = jnp.argmax(inside), (len(inside) - estimate.shape[axis]) // 2
        source = first + fold(jnp.arange(len(inside)) - first, inside.sum(), "mirror")
        estimate = jnp.take(estimate, source - dropped, axis, mode="clip")
    return estimate

"""Shrinkage of the undecimated Haar transform (Alt and Weickert, 2020)."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink import rules
from jaxshrink._checks import check_choice
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Denoiser, Positive
from jaxshrink.runtime._tiles import Footprint, Tile
from jaxshrink.transforms import Haar
from jaxshrink.transforms._coefficients import Bands


class HaarShrinkage(Denoiser):
    levels: int = static(4)

    def _rule(self, details: Bands, level: int) -> Bands:
        """Shrink one level's orthonormal coefficients, in units of σ."""
        raise NotImplementedError

    def _footprint(self, dims: int) -> Footprint:
        return Footprint(Haar(levels=self.levels).margin, wraps=True)

    def _shrink(self, tile: Tile, totals: None) -> Array:
        boundary = "valid" if any(tile.pads) else "periodic"
        haar = Haar(levels=self.levels, boundary=boundary, spatial_dims=tile.pixels.ndim)
        return haar._filter(tile.pixels, self._rule)

    def _check_structure(self) -> None:
        Haar(levels=self.levels)
        super()._check_structure()


class _Threshold(HaarShrinkage, Positive):
    """One threshold, in units of σ, on the orthonormal coefficients of every level."""

    _function: ClassVar[Callable[..., Any]]

    threshold: Float[Array, ""]
    coupled: bool = static(False)

    def _rule(self, details: Bands, level: int) -> Bands:
        return type(self)._function(details, self.threshold, coupled=self.coupled)

    def _check_structure(self) -> None:
        check_choice("coupled", self.coupled, (False, True))
        super()._check_structure()


class Soft(_Threshold):
    """Soft thresholding of the undecimated Haar transform."""

    _kind = "soft"
    _function = rules.soft


class Hard(_Threshold):
    """Hard thresholding of the undecimated Haar transform."""

    _kind = "hard"
    _function = rules.hard


class Garrote(_Threshold):
    """Garrote thresholding of the undecimated Haar transform."""

    _kind = "garrote"
    _function = rules.garrote


class _FAB(HaarShrinkage):
    """Coupled forward-and-backward shrinkage. The two leaves are a lower and an upper contrast."""

    def _contrasts(self, level: int) -> tuple[Array, Array]:
        """λ₁ and λ₂ over σ, for the paper's averaging filters."""
        raise NotImplementedError

    def _rule(self, details: Bands, level: int) -> Bands:
        # An orthonormal coefficient is 2^level times the averaging filter's.
        return rules.coupled(rules.fab)(details, *(c * 2**level for c in self._contrasts(level)))

    def _footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        return super()._footprint(dims)

    def _check_values(self) -> None:
        (low, lower), (high, upper) = (
            (path[0].name, np.asarray(leaf)) for path, leaf in jax.tree.leaves_with_path(self)
        )
        if not np.all((lower > 0) & (lower <= upper)):
            raise ValueError(f"{high} ≥ {low} > 0 must hold, but {low}={lower} and {high}={upper}")

    def _to_free(self) -> Any:
        lower, upper = jax.tree.leaves(self)
        return [jnp.log(lower), jnp.sqrt(jnp.maximum(upper / lower - 1, 1e-2))]

    def _from_free(self, free: Any) -> Self:
        # A square, where an exponential would flatten out and trap a fit at λ₂ = λ₁.
        lower = jnp.exp(jnp.clip(free[0], -20, 20))
        return super()._from_free([lower, lower * (1 + free[1] ** 2)])


class Generic(_FAB):
    """Coupled FAB shrinkage with λ₁ = α σ / ℓ² and λ₂ = β σ / ℓ² at level ℓ.

    The defaults are the constants of Alt and Weickert (2020), equation 6.
    """

    _kind = "generic"

    alpha: Float[Array, ""] = 5.4  # type: ignore[assignment]
    beta: Float[Array, ""] = 8.9  # type: ignore[assignment]

    def _contrasts(self, level: int) -> tuple[Array, Array]:
        return self.alpha / level**2, self.beta / level**2

    def _check_structure(self) -> None:
        if self.alpha.ndim or self.beta.ndim:
            raise ValueError("alpha and beta must be single numbers; 'per-scale' takes lists")
        super()._check_structure()


class PerScale(_FAB):
    """Coupled FAB shrinkage with its own λ₁ / σ and λ₂ / σ at each level."""

    _kind = "per-scale"

    lambda1: Float[Array, " levels"]
    lambda2: Float[Array, " levels"]

    def replace(self, **fields: Any) -> Self:
        """As `Denoiser.replace`. New levels continue the last one by the generic 1 / ℓ² law."""
        if "levels" in fields:
            level = np.arange(Haar(levels=fields["levels"]).levels) + 1
            known = np.minimum(level, self.levels)
            for name in ("lambda1", "lambda2"):
                fields.setdefault(name, getattr(self, name)[known - 1] * (known / level) ** 2)
        return super().replace(**fields)

    def _contrasts(self, level: int) -> tuple[Array, Array]:
        return self.lambda1[level - 1], self.lambda2[level - 1]

    def _check_structure(self) -> None:
        if not self.lambda1.shape == self.lambda2.shape == (self.levels,):
            raise ValueError(f"lambda1 and lambda2 need one value for each of {self.levels} levels")
        super()._check_structure()

"""Learned piecewise-linear rules on a windowed DCT, with and without sparsity weights."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import materialise, trim
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.rules._slices import piecewise_linear, slice_basis, sparsity_index
from jaxshrink.runtime._tiles import Footprint, Tile
from jaxshrink.transforms import WindowedDCT

KNOTS = (0.0, 0.75, 1.5, 2.0, 2.5, 3.0, 3.75, 4.75, 6.0, 8.0, 12.0, 24.0)


class Slice(Denoiser):
    """One odd, piecewise-linear rule per DCT band (Hel-Or and Shaked, 2008).

    `values[k]` is band k + 1's rule at the inner `knots`, all in units of σ. Every rule is the
    identity from the last knot on, and the DC band is not changed.
    """

    _kind = "slice"

    values: Float[Array, "bands inner_knots"]
    size: int = static(9)
    knots: tuple[float, ...] = static(KNOTS)

    @classmethod
    def identity(cls, size: int = 9, knots: tuple[float, ...] = KNOTS, **fields: Any) -> Self:
        values = np.tile(
            np.array(knots[1:-1], np.float32), (WindowedDCT(size=size).size ** 2 - 1, 1)
        )
        return cls(values=jnp.asarray(values), size=size, knots=knots, **fields)

    def replace(self, **fields: Any) -> Self:
        """As `Denoiser.replace`. A new `size` or new `knots` starts from the identity: fit it."""
        shape: dict[str, Any] = {"size": self.size, "knots": self.knots}
        new = {name: fields.get(name, old) for name, old in shape.items()}
        if "values" not in fields and not all(np.array_equal(new[n], shape[n]) for n in shape):
            fields["values"] = Slice.identity(**new).values
        return super().replace(**fields)

    def _transform(self) -> WindowedDCT:
        return WindowedDCT(size=self.size, boundary="valid")

    def _check_structure(self) -> None:
        object.__setattr__(self, "knots", tuple(map(float, self.knots)))
        if len(self.knots) < 3 or self.knots[0] != 0 or not np.all(np.diff(self.knots) > 0):
            raise ValueError(f"knots must be 3 or more numbers that rise from 0, not {self.knots}")
        expected = (self._transform().size ** 2 - 1, len(self.knots) - 2)
        if self.values.shape != expected:
            raise ValueError(f"values must have shape {expected}, not {self.values.shape}")

    def _footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        return Footprint(self._transform().margin)

    def _weights(self, details: Array) -> Array:
        return jnp.ones_like(details[0])

    def _coverage(self, weights: Array) -> Array:
        """The mean weight of the windows over each pixel."""
        for axis in (-2, -1):
            weights = self._transform()._overlap_add([weights / self.size] * self.size, axis)
        return weights

    def _shrink(self, tile: Tile, totals: None) -> Array:
        dct, knots = self._transform(), jnp.asarray(self.knots, tile.pixels.dtype)
        bands = dct._bands(tile.pixels)
        # The DC band rides along with the identity as its rule, which saves copying the rest.
        inner = jnp.concatenate([knots[None, 1:-1], self.values])
        values = jnp.pad(inner, ((0, 0), (1, 1))).at[:, -1].set(knots[-1])
        shrunk = materialise(jax.vmap(piecewise_linear, (0, None, 0))(bands, knots, values))
        weights = materialise(self._weights(shrunk[1:]))
        return dct._average(shrunk * weights) / self._coverage(weights)

    def _design(self, noisy: Array, clean: Array) -> tuple[Float[Array, "values pixels"], Array]:
        """The linear model of the noise in a padded pair, in `values` less the identity's."""
        dct = self._transform()
        weights = self._weights(dct._bands(clean)[1:])
        basis = slice_basis(dct._bands(noisy), jnp.asarray(self.knots, noisy.dtype))
        columns = dct._contributions(jnp.moveaxis(basis, 0, 1) * weights)[1:]
        design = (columns / self._coverage(weights)).reshape(self.values.size, -1)
        return design, trim(clean - noisy, dct.margin, 2).ravel()


class WeightedSlice(Slice):
    """Piecewise-linear rules per DCT band, with each window weighted by its sparsity.

    The weight is the sparsity index to the power 2 × `power`.
    The index takes the constant `dc`, in units of σ, in place of the window's DC coefficient.
    The real one would make the result depend on the image's offset.
    """

    _kind = "weighted-slice"

    power: float = static(1.0)
    dc: float = static(30.0)

    def _check_structure(self) -> None:
        if not (self.power >= 0 and self.dc > 0):
            raise ValueError(f"power ≥ 0 and dc > 0 must hold, not {self.power} and {self.dc}")
        super()._check_structure()

    def _weights(self, details: Array) -> Array:
        return (sparsity_index(details, self.dc) + 1e-4) ** (2 * self.power)

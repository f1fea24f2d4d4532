"""Total-variation denoising (Rudin, Osher and Fatemi, 1992)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink._arrays import along, materialise
from jaxshrink._checks import check_count
from jaxshrink._pytree import positive, static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.runtime import Footprint, Tile

Field = tuple[Array, ...]


class TotalVariation(Denoiser, kind="tv"):
    """Total-variation regularisation.

    Minimises ½ ‖u - f‖² + `weight` σ Σ |∇u|, with forward differences and no flux at borders.
    Solved by accelerated projection on the dual problem (Beck and Teboulle, 2009). The
    projection is the complement of coupled soft shrinkage of the gradient.
    """

    _scalars = True

    weight: Float[Array, ""] = positive()
    iterations: int = static(60)

    def _check_structure(self) -> None:
        check_count("iterations", self.iterations)
        super()._check_structure()

    def tile_footprint(self, dims: int) -> Footprint:
        return Footprint(self.iterations + 1, border=0)

    def denoise_tile(self, tile: Tile, totals: None) -> Array:
        f, axes = tile.pixels, range(tile.pixels.ndim)
        inside = tile.inside
        steps = [(inside & _shift(inside, a, 1)).astype(f.dtype) / (4 * f.ndim) for a in axes]

        def primal(p: Field) -> Array:
            return materialise(f + sum(p[a] - _shift(p[a], a, -1) for a in axes))

        @jax.checkpoint
        def iterate(state: tuple[Field, Field], k: Array) -> tuple[tuple[Field, Field], None]:
            previous, ahead = state
            u = primal(ahead)
            q = materialise([ahead[a] + steps[a] * (_shift(u, a, 1) - u) for a in axes])
            norm = jnp.maximum(sum(c * c for c in q), self.weight**2)
            p = tuple(c * self.weight * jax.lax.rsqrt(norm) for c in q)
            return (p, tuple(p[a] + k / (k + 3) * (p[a] - previous[a]) for a in axes)), None

        zero = (jnp.zeros_like(f),) * f.ndim
        (p, _), _ = jax.lax.scan(iterate, (zero, zero), jnp.arange(self.iterations, dtype=f.dtype))
        return primal(p)


def _shift(x: Array, axis: int, by: int) -> Array:
    """x[i + by] for by = ±1, with zeros beyond the ends."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, 1) if by > 0 else (1, 0)
    return jnp.pad(along(x, axis, 1, None) if by > 0 else along(x, axis, 0, -1), widths)

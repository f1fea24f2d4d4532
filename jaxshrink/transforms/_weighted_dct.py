"""The windowed DCT with weighted synthesis (Adler, Hel-Or and Elad, 2010)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink._arrays import materialise
from jaxshrink.transforms._dct import WindowedDCT


def sparsity_index(details: Float[Array, "bands ..."], dc: float) -> Float[Array, "..."]:
    """The concentration index (M max|a| / ‖a‖₁ - 1) / (M - 1) of a = (dc, *details)."""
    size = abs(details)
    return ((len(size) + 1) * jnp.maximum(size.max(0), dc) / (size.sum(0) + dc) - 1) / len(size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WeightedDCT(WindowedDCT):
    """Synthesis weights each window by its `sparsity_index` to the power 2 × `power`."""

    power: float = 1.0
    dc: float = 30.0

    def _weights(self, details: Array) -> Array:
        return (sparsity_index(details, self.dc) + 1e-4) ** (2 * self.power)

    def _average(self, bands: Array) -> Array:
        weights = materialise(self._weights(bands[1:]))
        return super()._average(bands * weights) / self._coverage(weights)

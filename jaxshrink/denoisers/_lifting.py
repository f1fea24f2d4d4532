"""Soft thresholding of the adaptive lifting transform (Abid, Cagnazzo and Pesquet-Popescu)."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink import rules
from jaxshrink._arrays import materialise
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Positive
from jaxshrink.rules._risk import universal_threshold
from jaxshrink.runtime._tiles import Footprint, Tile
from jaxshrink.transforms import Lifting
from jaxshrink.transforms._coefficients import Bands
from jaxshrink.transforms._lifting import band_weights, count_orders, finest_noise_level


def band_noise(weights: Float[Array, "levels 3"], finest: Array) -> Float[Array, "levels 3"]:
    """Equation 10: every band's noise level, from that of the finest diagonal band."""
    return finest * jnp.sqrt(weights[0, 2] / weights)


class AdaptiveLifting(Positive):
    """Soft thresholding of the edge-adaptive lifting transform.

    A band's threshold is `strength` × its own noise level × √(2 ln(its size)).
    `edge` is the jump, in units of σ, that the predictors do not reach across.
    """

    _kind = "lifting"

    strength: Float[Array, ""] = 1.0  # type: ignore[assignment]
    edge: float = static(20.0)
    levels: int = static(4)

    def _transform(self) -> Lifting:
        return Lifting(levels=self.levels, edge=self.edge)

    def _check_structure(self) -> None:
        if not isinstance(self.edge, int | float) or not self.edge >= 0:
            raise ValueError(f"edge must be a number of at least 0, not {self.edge!r}")
        self._transform()
        super()._check_structure()

    def _footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        return Footprint(self._transform().margin, period=self._transform().period)

    def _measure(self, tile: Tile) -> tuple[Array, Any]:
        counts = []
        for level, maps in enumerate(self._transform().analyse(tile.pixels).decisions):
            step = 2 ** (level + 1)
            masks = tile.own_mask((step // 2, step)), tile.own_mask(step), tile.own_mask(step)
            counts.append(jnp.stack(list(map(count_orders, materialise(maps), masks))))
        return jnp.stack(counts), math.prod(own.sum(dtype=float) for own in tile.own)

    def _shrink(self, tile: Tile, totals: tuple[Array, Array]) -> Array:
        counts, pixels = totals
        noise = band_noise(band_weights(counts), finest_noise_level(counts))

        def shrink(bands: Bands, level: int) -> list[Array]:
            thresholds = self.strength * noise[level - 1] * universal_threshold(pixels / 4**level)
            return list(map(rules.soft, bands, thresholds.astype(tile.pixels.dtype)))

        transform = self._transform()
        return transform.synthesise(transform.analyse(tile.pixels).shrink(shrink))

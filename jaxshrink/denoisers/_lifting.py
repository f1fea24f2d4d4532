"""Soft thresholding of the adaptive lifting transform (Abid, Cagnazzo and Pesquet-Popescu)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink import rules
from jaxshrink._arrays import materialise
from jaxshrink._pytree import positive, static
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.rules import risk
from jaxshrink.runtime import Footprint, Tile
from jaxshrink.transforms import Lifting, band_weights, count_orders, finest_noise_level


def band_noise(weights: Float[Array, "levels 3"], finest: Array) -> Float[Array, "levels 3"]:
    """Equation 10: every band's noise level, from that of the finest diagonal band."""
    return finest * jnp.sqrt(weights[0, 2] / weights)


class AdaptiveLifting(Denoiser, kind="lifting"):
    r"""Soft thresholding of the edge-adaptive lifting transform.

    A band b with n coefficients and its own noise level has the threshold

    $$t = κ σ_b \sqrt{2 \ln n}$$

    `edge` is the jump, in units of σ, that the transform's predictors do not reach across.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 1, (32, 32))
        >>> float(js.load("lifting", levels=1)(noise, 1.0).std()) < 0.6
        True

    References:
        Abid, Cagnazzo and Pesquet-Popescu, *Image denoising by adaptive lifting schemes*.
    """

    _scalars = True

    strength: Float[Array, ""] = positive(1.0)
    edge: float = static(20.0)
    levels: int = static(4)

    def _transform(self) -> Lifting:
        return Lifting(levels=self.levels, edge=self.edge)

    def _check_structure(self) -> None:
        if not isinstance(self.edge, int | float) or not self.edge >= 0:
            raise ValueError(f"edge must be a number of at least 0, not {self.edge!r}")
        self._transform()
        super()._check_structure()

    def tile_footprint(self, dims: int) -> Footprint:
        self._require_images(dims)
        return Footprint(self._transform().margin, period=self._transform().period)

    def measure_tile(self, tile: Tile) -> tuple[Array, Array]:
        """How often each pass chose each predictor, and the number of pixels."""
        counts = []
        for level, maps in enumerate(self._transform().analyse(tile.pixels).decisions, 1):
            step = 2**level
            after_rows, after_columns = tile.own[:: step // 2, ::step], tile.own[::step, ::step]
            masks = after_rows, after_columns, after_columns
            counts.append(jnp.stack(list(map(count_orders, materialise(maps), masks))))
        return jnp.stack(counts), tile.own.sum().astype(tile.pixels.dtype)

    def denoise_tile(self, tile: Tile, totals: tuple[Array, Array]) -> Array:
        transform, (counts, pixels) = self._transform(), totals
        noise = band_noise(band_weights(counts), finest_noise_level(counts))

        def shrink(bands: Array, level: int) -> Array:
            universal = risk.universal_threshold(pixels / 4**level)
            thresholds = self.strength * noise[level - 1, :, None, None] * universal
            return rules.soft(bands, thresholds.astype(bands.dtype))

        return transform.synthesise(transform.analyse(tile.pixels).shrink(shrink))

"""The cascade for noise that is correlated or uneven. docs/cascade.md explains the model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink import rules
from jaxshrink._arrays import EXACT, centred, materialise, trim
from jaxshrink.denoisers._cascade import Cascade, Scaling
from jaxshrink.denoisers._level import Level
from jaxshrink.denoisers._shrinkage import Shrinkage
from jaxshrink.runtime import Footprint, Tile, map_items
from jaxshrink.transforms import Bands, Haar, lapped, windows

_HAAR = Haar(levels=5)
# The frequencies, along each axis, at which the stages are told the noise's power.
_TOLD = np.array([0, 1, 2, 4, 7, 11, 15], np.int32)
_SUMMARY = 32


class _Pilot(Shrinkage):
    """A first estimate that is too smooth rather than noisy."""

    def transform_for(self, dims: int) -> Haar:
        return _HAAR

    def shrink_level(self, level: Level) -> Bands:
        contrast = (6.5, 5.8, 5.3, 4.8, 4.3)[level.number - 1]
        return rules.coupled(rules.perona_malik)(level.bands, contrast)


class AwareCascade(Cascade, kind="cascade-aware"):
    """The cascade for noise that is correlated, or that varies over the image.

    Every coefficient is measured against its own noise level, and the spectrum's shape adjusts
    each stage.
    """

    @classmethod
    def _shapes(
        cls, channels: int, width: int, coarse_width: int, stages: int
    ) -> dict[str, tuple[int, ...]]:
        bands = windows.SIDE**2 * channels
        return super()._shapes(channels, width, coarse_width, stages) | {
            "read_removed": (bands, width),
            "summarise": (channels * len(_TOLD) ** 2, _SUMMARY),
            "adjust": (stages, _SUMMARY, width + 3 * bands),
        }

    def tile_footprint(self, dims: int) -> Footprint:
        plain = super().tile_footprint(dims)
        border = _HAAR.margin + lapped.STRIDE + 2 * windows.STRIDE
        reach = plain.reach - (plain.border or 0) + border
        return plain._replace(reach=reach, border=border, period=lapped.STRIDE, uneven_noise=True)

    def _start(self, tile: Tile) -> Array:
        def one_channel(planes: dict[str, Any]) -> Array:
            channel = dataclasses.replace(tile, **planes)
            return _wiener(channel, _Pilot().denoise_tile(channel, None))

        planes = {name: getattr(tile, name) for name in ("pixels", "noise_map", "correlation")}
        return map_items(one_channel, planes, self._channels_at_once)

    def _scaling(self, tile: Tile, shape: tuple[int, ...], filters: Array) -> Scaling:
        dtype = tile.pixels.dtype
        white = jnp.ones((self.channels, 1, 1), dtype)
        correlation = white if tile.correlation is None else tile.correlation
        shape_of_spectrum = jax.vmap(lapped.variances)(correlation)[:, _TOLD[:, None], _TOLD]
        told = jnp.log(jnp.maximum(shape_of_spectrum / shape_of_spectrum.mean(), 0) + 1e-3) / 4
        summary = jnp.tanh(jnp.matmul(told.ravel(), self.weights["summarise"], precision=EXACT))
        adjustments = jnp.matmul(summary, self.weights["adjust"], precision=EXACT) / 4
        read, write, log_factor = jnp.split(
            adjustments, [self.width, self.width + 2 * filters.shape[-1]], 1
        )

        covariance = windows.covariance(correlation)
        through = jnp.einsum("sib,ij,sjb->sb", filters, covariance, filters, precision=EXACT)
        by_band = jnp.sqrt(through / (jnp.sum(filters**2, 1) + 1e-12) + 1e-3)
        by_window: Any = 1.0
        if tile.noise_map is not None:
            variance = centred(tile.noise_map**2, shape).mean(0, keepdims=True)
            by_window = materialise(jnp.sqrt(windows.means(variance) + 1e-6))
        return Scaling(by_band * jnp.exp(log_factor), by_window, read, write)


def _wiener(tile: Tile, pilot: Array) -> Float[Array, "height width"]:
    """The Wiener filter whose signal power is the pilot's. It restores bands that have no noise."""
    noise = jnp.full((1, 1), 1, pilot.dtype) if tile.correlation is None else tile.correlation
    variance = jnp.maximum(lapped.variances(noise), 1e-5)[:, None]
    if tile.noise_map is not None:
        variance *= lapped.means(trim(tile.noise_map, _HAAR.margin, 2) ** 2) + 1e-6
    # Without each window's mean, so that an offset changes nothing.
    mean = lapped.of_constant(lapped.means(pilot))
    noisy, signal = (lapped.analyse(x) - mean for x in (trim(tile.pixels, _HAAR.margin, 2), pilot))
    power = jnp.minimum(signal**2, 1e8)
    return lapped.synthesise(materialise(mean + noisy * power / (power + variance)))

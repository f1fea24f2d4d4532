"""The cascade for noise that is correlated or uneven. docs/cascade.md explains the model."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxshrink import rules
from jaxshrink._arrays import EXACT, materialise_on_cpu, pad_last, trim
from jaxshrink.denoisers._level import Level
from jaxshrink.denoisers._shrinkage import Shrinkage
from jaxshrink.denoisers.cascade import _lapped as lapped
from jaxshrink.denoisers.cascade import _windows as windows
from jaxshrink.denoisers.cascade._base import Shapes, each_channel
from jaxshrink.denoisers.cascade._deep import ByStep, DeepCascade
from jaxshrink.runtime import Footprint, Grids, Tile, step
from jaxshrink.transforms import Bands, Haar

_HAAR = Haar(levels=5)
_MARGIN = 1 + _HAAR.margin + lapped.STRIDE  # One more than is needed makes it a multiple of 8.
# The frequencies, along each axis, at which the stages get the noise's power.
_FREQUENCIES = np.array([0, 1, 2, 4, 7, 11, 15], np.int32)
_SUMMARY = 32
# The side of each kind of stage's windows.
_STAGES = {"first": windows.SIDE, "wide": windows.WIDE_SIDE, "narrow": windows.SIDE}


class _Pilot(Shrinkage):
    """A first estimate that is too smooth rather than noisy."""

    def transform_for(self, dims: int) -> Haar:
        return _HAAR

    def shrink_level(self, level: Level) -> Bands:
        contrast = (6.5, 5.8, 5.3, 4.8, 4.3)[level.number - 1]
        return rules.coupled(rules.perona_malik)(level.bands, contrast)


@step("pixels", "noise_map", reach=_MARGIN)
def _start(grids: Grids, correlation: Array | None) -> Grids:
    def one_channel(planes: PyTree) -> Array:
        everywhere = jnp.ones(planes["pixels"].shape, bool)
        tile = Tile(inside=everywhere, own=everywhere, pads=(_HAAR.margin,) * 2, **planes)
        return _wiener(tile, _Pilot().denoise_tile(tile, None))

    planes = {name: trim(grid, 1, 2) for name, grid in grids.items()}
    start = each_channel(one_channel, planes | {"correlation": correlation})
    return {"start": pad_last(start, [(_MARGIN, _MARGIN)] * 2)}


class AwareCascade(DeepCascade, kind="cascade-aware"):
    r"""The deep cascade for noise that is correlated, or that varies over the image.

    The stages are those of `cascade-deep`, but each coefficient is measured against the level of
    the noise that passes its own filter f, given the noise's covariance C in that window:

    $$w = \frac{f^T x}{σ_f}, \qquad σ_f^2 = \frac{f^T C f}{f^T f}$$

    Learned corrections, which depend on the shape of the spectrum, adjust these levels and gains.

    Examples:
        >>> stripes = js.noise.Correlated(np.ones((1, 9)))
        >>> js.model_for(jnp.zeros((64, 64)), 25.0, noise=stripes) is js.load("cascade-aware")
        True

    References:
        The model is jaxshrink's own and has no paper; docs/cascade.md describes it.
    """

    _init_scales: ClassVar = DeepCascade._init_scales | {"adjust": 0}
    _start_step: ClassVar = _start
    _start_part: ClassVar = 440**2

    @classmethod
    def _shapes(cls, channels: int, width: int, coarse_width: int, stages: int) -> Shapes:
        shapes = super()._shapes(channels, width, coarse_width, stages)
        for name in _STAGES:
            # A bias for each feature, and a σ, a gain and two biases for each band.
            *stack, features, twice_bands = shapes[f"{name}_write"]
            shapes[f"{name}_adjust"] = (*stack, _SUMMARY, features + 2 * twice_bands)
        return shapes | {"spectrum_summarise": (channels * len(_FREQUENCIES) ** 2, _SUMMARY)}

    def tile_footprint(self, dims: int) -> Footprint:
        return super().tile_footprint(dims)._replace(uneven_noise=True)

    def _by_step(self, correlation: Array | None) -> ByStep:
        by_step = super()._by_step(correlation)
        summarise = by_step.pop("spectrum")["summarise"]
        if correlation is None:
            correlation = jnp.ones((self.channels, 1, 1), summarise.dtype)
        power = jax.vmap(lapped.variances)(correlation)[:, _FREQUENCIES[:, None], _FREQUENCIES]
        log_power = jnp.log(jnp.maximum(power / power.mean(), 0) + 1e-3) / 4
        summary = jnp.tanh(jnp.matmul(log_power.ravel(), summarise, precision=EXACT))

        def sigma_through(filters: Array, side: int) -> Array:
            covariance = windows.covariance(correlation, side)
            variance = jnp.sum(filters * jnp.matmul(covariance, filters, precision=EXACT), -2)
            return jnp.sqrt(variance / (jnp.sum(filters**2, -2) + 1e-12) + 1e-3)

        begin = by_step["begin"]
        begin["band_sigma"] = sigma_through(begin["zero_mean_analysis"], windows.SIDE)
        for name, side in _STAGES.items():
            stage = by_step[name]
            changes = jnp.matmul(summary, stage.pop("adjust"), precision=EXACT) / 4
            bias, by_band = jnp.split(changes, [stage["read_bias"].shape[-1]], -1)
            log_sigma, log_gain, cut, back = jnp.split(by_band, 4, -1)
            stage["read_bias"] += bias
            stage["write_bias"] += jnp.concatenate([cut, back], -1)
            sigma = sigma_through(stage["zero_mean_analysis"], side)
            stage["band_sigma"] = sigma * jnp.exp(log_sigma)
            stage["synthesis"] *= (stage["band_sigma"] * jnp.exp(log_gain))[..., None]
        return by_step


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
    return lapped.synthesise(materialise_on_cpu(mean + noisy * power / (power + variance)))

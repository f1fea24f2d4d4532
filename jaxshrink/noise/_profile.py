"""An image's noise by frequency, channel and brightness."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT, namespace, trim
from jaxshrink.noise._reader import Weights, read
from jaxshrink.noise._sampling import Sample
from jaxshrink.noise._survey import CENTRES, GROUPS, SIDE, survey
from jaxshrink.rules import window_sum

_RADIUS = 7
HALO = 2


class Curves(NamedTuple):
    """Piecewise-linear functions of brightness, for each channel, in units of its σ."""

    knots: Float[Any, "channels knots"]
    level: Float[Any, "channels knots"]
    bias: Float[Any, "channels knots"]  # the noise's mean, from clipping and tone curves

    def level_map(self, pixels: Float[Array, "channels height width"]) -> Array:
        """The level at each pixel, by the mean around it. It drops `HALO` at each border."""
        side = 2 * HALO + 1
        brightness = trim(window_sum(pixels, side), HALO, 2) / side**2
        return along_curve(self.knots, self.level, brightness)


class Profile(NamedTuple):
    """White noise through `kernels`, one for each opponent channel, times σ and the level."""

    sigma: Float[Any, " channels"]
    kernels: Float[Any, "channels side side"]
    curves: Curves

    def spectrum(self, frequency: np.ndarray) -> Float[Any, "channels n n"]:
        """The power at each pair of these frequencies, in cycles per pixel, over σ²."""
        lags = np.arange(-_RADIUS, _RADIUS + 1)
        waves = np.cos(2 * np.pi * np.outer(frequency, lags)).astype(np.float32)
        return _on_both_axes(waves, self.kernels) ** 2

    def correlation(self) -> Float[Any, "channels lags lags"]:
        """The kernels' autocorrelation. An FFT would make the compiler gather a batch."""
        lags = np.arange(-2 * _RADIUS, 2 * _RADIUS + 1)
        frequency = lags / len(lags)
        waves = np.float32(np.cos(2 * np.pi * np.outer(lags, frequency)) / len(lags))
        return _on_both_axes(waves, self.spectrum(frequency))

    def to_remove(self) -> "Profile":
        """What a denoiser should be told. The constants are chosen on real captures in colour.

        A camera leaves more noise than its flat areas show. If it has smoothed the noise, what
        is missed is mostly fine grain in the brightness, and skew no longer betrays a mean.
        """
        if len(self.sigma) != 3:
            return self
        xp, largest, knots = namespace(self.sigma), self.sigma.max(), self.curves.knots

        def ramp(x: Any, unit: Any, zero_at: float, one_at: float) -> Any:
            return xp.clip((x / xp.where(unit > 0, unit, 1) - zero_at) / (one_at - zero_at), 0, 1)

        at_low_frequencies = self.single_sigma().max()
        correlated = ramp(at_low_frequencies, largest, 1.1, 1.6)
        weak = ramp(largest, knots.max() - knots.min(), 0.08, 0.04)
        smoothed = weak * ramp(at_low_frequencies, largest, 1.9, 2.1)

        lags = np.arange(2 * _RADIUS + 1)
        blur = np.exp(-((lags[:, None] - lags) ** 2) / (2 * 0.8**2))
        fine = self.kernels - _on_both_axes(blur / blur[_RADIUS].sum(), self.kernels)
        brightness = np.array([1, 0, 0], np.float32)[:, None, None]
        kernels = (1 + 0.2 * correlated) * (self.kernels + 1.5 * smoothed * brightness * fine)
        level = xp.sqrt(xp.sum(kernels**2) / 3)
        curves = self.curves._replace(bias=self.curves.bias * (1 - smoothed) / level)
        return Profile(self.sigma * level, kernels / level, curves)

    def single_sigma(self) -> Float[Any, " channels"]:
        """The level of white noise that is as strong where it does most harm."""
        frequency = (np.arange(8) + 0.5) / 16
        weight = np.exp(-((frequency / 0.15) ** 2))
        weights = np.float32(np.outer(weight, weight) / weight.sum() ** 2)
        power = (self.spectrum(frequency) * weights).sum((1, 2))
        return self.sigma * namespace(power).sqrt(power.mean() if len(power) == 3 else power)


@jax.jit
def read_profile(weights: Weights, sample: Sample) -> tuple[Profile, Array]:
    """The profile of a grey or a colour image, and whether its noise is plainly white."""
    found = survey(sample)
    reading, channels = read(weights, found), len(found.gains)
    kernels = _kernels(jnp.clip(reading.log_power, -16, 16).reshape(channels, GROUPS, GROUPS))
    level = jnp.sqrt(jnp.sum(kernels**2) / channels)
    levels = jnp.exp(jnp.clip(reading.log_level, -4, 3))
    curves = Curves(found.knots, levels, jnp.clip(reading.bias, -1, 1))
    profile = Profile(found.unit * level * found.gains, kernels / level, curves)
    too_little = found.usable.sum() < 8
    return profile, too_little | ((reading.white > 0) & jnp.all(abs(found.gains - 1) < 0.2))


def _kernels(log_power: Float[Array, "channels groups groups"]) -> Array:
    """Symmetric kernels whose power passes smoothly through that of the cells."""
    frequency, lags = np.arange(SIDE) + 0.5, np.arange(-_RADIUS, _RADIUS + 1)
    between = np.stack([np.interp(frequency, CENTRES, row) for row in np.eye(GROUPS)], 1)
    # The taper keeps the cut at the kernel's edge from ringing through the spectrum.
    taper = np.cos(np.pi / 2 * (lags / (_RADIUS + 1)) ** 2)
    waves = taper[:, None] * np.cos(np.pi * np.outer(lags, frequency) / SIDE) / SIDE
    return _on_both_axes(waves, jnp.exp(_on_both_axes(between, log_power) / 2))


def _on_both_axes(matrix: Any, x: Any) -> Any:
    matrix = matrix.astype(x.dtype)
    if namespace(x) is np:
        return matrix @ x @ matrix.T
    return jnp.einsum("ik,ckl,jl->cij", matrix, x, matrix, precision=EXACT)


def along_curve(knots: Any, values: Any, x: Float[Array, "channels ..."]) -> Array:
    """Each channel's piecewise-linear function at `x`, constant beyond the outer knots."""
    knots, values = (v.T.reshape(-1, len(x), *[1] * (x.ndim - 1)) for v in (knots, values))
    result = values[0]
    # A sum of ramps vectorises, where looking up each pixel's segment would not.
    for k in range(len(knots) - 1):
        gap = knots[k + 1] - knots[k]
        ramp = jnp.clip((x - knots[k]) / jnp.where(gap > 0, gap, 1e-30), 0, 1)
        result += (values[k + 1] - values[k]) * ramp
    return result

"""The noise of magnitude images, as in MRI: stabilisation, and the unbiased inverse."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import beside, namespace, working_dtype
from jaxshrink.noise._level import energies, flattest, level_of
from jaxshrink.noise._models import Description, NoiseModel, required
from jaxshrink.noise._sampling import Sample, sample_windows

# In units of σ. Above this signal, a magnitude's mean is √(signal² + 1) to within 0.0005.
_BRIGHT = 8.0
_STEPS = 4096


class Rician(NoiseModel):
    """The magnitude of a complex signal whose two parts each have Gaussian noise of level σ.

    Such noise brightens dark regions, by 1.25 σ where there is no signal. Denoising takes that off.

    >>> dark = Rician().corrupt(jax.random.key(0), jnp.zeros(10_000), 4.0)
    >>> round(float(dark.mean()))
    5
    """

    def _corrupt(self, key: Array, clean: Array, sigma: Any) -> Array:
        real, imaginary = required(sigma) * jax.random.normal(key, (2, *clean.shape), clean.dtype)
        return jnp.hypot(clean + real, imaginary)

    def _describe(self, image: Any, sigma: Any, valid: Any) -> Description:
        x = image.astype(working_dtype(image.dtype))
        if sigma is None:
            sigma = beside(x, _estimate(sample_windows(x, valid)))
        unit = namespace(sigma).where(sigma > 0, sigma, 1).astype(x.dtype)

        def invert(estimate: Any) -> Any:
            restored = unit * unbiased_inverse(estimate)
            return namespace(restored, x).where(sigma > 0, restored, x)

        return Description(stabilised(x / unit), np.ones((), x.dtype), {"sigma": sigma}, invert)


def stabilised(magnitude: Any) -> Any:
    """Stretch small magnitudes, whose spread is only 0.66 σ, so that it is near 1 everywhere."""
    return magnitude + 1.6 * namespace(magnitude).tanh(magnitude / 0.8)


@functools.cache
def _table() -> tuple[float, float, np.ndarray]:
    """The stabilised magnitude's mean at 0 and `_BRIGHT`, and the signals at even steps between."""
    signal, magnitude = np.linspace(0, _BRIGHT, 161)[:, None], np.linspace(0, 2 * _BRIGHT, 801)
    density = magnitude * np.exp(-(magnitude**2 + signal**2) / 2) * np.i0(magnitude * signal)
    means = density @ stabilised(magnitude) / density.sum(1)
    low, high = float(means[0]), float(means[-1])
    return low, high, np.interp(np.linspace(low, high, _STEPS + 1), means, signal[:, 0])


def unbiased_inverse(z: Any) -> Any:
    """The signal, over σ, whose stabilised magnitude has the mean z."""
    xp, (low, high, signals) = namespace(z), _table()
    # Even steps need no search, which JAX 0.7 cannot do inside `shard_map`.
    place = xp.clip((z - low) / (high - low), 0, 1) * _STEPS
    step = xp.floor(place)
    signals, index = signals.astype(z.dtype), step.astype(np.int32)
    below, above = (xp.take(signals, index + k, mode="clip") for k in (0, 1))
    dim = below + (place - step) * (above - below)
    # Beyond the table, the bias of 1 / (2 signal) fades.
    beyond = xp.maximum(z - high, 0)
    return dim + beyond + (1 / _BRIGHT - 1 / (_BRIGHT + beyond)) / 2


@jax.jit
def _estimate(sample: Sample) -> Array:
    """From the background if there is one: its mean gives σ far more exactly than a spread does."""
    e, windows = energies(sample), jax.lax.stop_gradient(sample.windows)
    windows = windows.reshape(len(windows), -1) / e.span
    means, variances = windows.mean(1), windows.var(1, ddof=min(1, windows.shape[1] - 1))

    def average(values: Array, chosen: Array) -> Array:
        return jnp.sum(values * chosen) / jnp.maximum(chosen.sum(), 1)

    dark = flattest(means, e.usable, 0.02)
    for _ in range(6):  # The darkest windows are so by chance. Take in all that are like them.
        centre = average(means, dark)
        dark = e.usable & (abs(means - centre) < 0.15 * centre)
    mean = average(means, dark)
    # Without signal, the mean is √(π / 2) σ, or 1.91 times the spread.
    ratio = mean / jnp.sqrt(average(variances, dark) + 1e-20)
    is_background = (ratio > 1.7) & (ratio < 2.0)
    return jnp.where(is_background, e.span * mean / math.sqrt(math.pi / 2), _from_spread(sample))


def _from_spread(sample: Sample) -> Array:
    """The σ at which the stabilised image has noise of level 1."""

    def refined(sigma: Array, _: None) -> tuple[Array, None]:
        unit = jnp.where(sigma > 0, sigma, 1)
        stretched = {n: stabilised(getattr(sample, n) / unit) for n in ("windows", "low", "high")}
        return sigma * level_of(sample._replace(**stretched)), None

    return jax.lax.scan(refined, level_of(sample), length=6)[0]

"""The σ of Rician noise."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxshrink._arrays import AnyArray, namespace
from jaxshrink.noise.estimation._sampling import Sample
from jaxshrink.noise.estimation._sigma import energies, flattest, sigma_of


def stabilised(magnitude: AnyArray) -> AnyArray:
    """Stretch small magnitudes, whose spread is only 0.66 σ, so that it is near 1 everywhere."""
    return magnitude + 1.6 * namespace(magnitude).tanh(magnitude / 0.8)


@jax.jit
def rician_sigma(sample: Sample) -> Array:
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
        stretched: PyTree = {
            n: stabilised(getattr(sample, n) / unit) for n in ("windows", "low", "high")
        }
        return sigma * sigma_of(sample._replace(**stretched)), None

    return jax.lax.scan(refined, sigma_of(sample), length=6)[0]

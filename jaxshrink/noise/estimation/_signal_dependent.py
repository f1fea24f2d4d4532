"""The parameters of Poisson-Gaussian and of Rician noise, whose σ depends on the signal."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxshrink._arrays import AnyArray, namespace, safe_sqrt
from jaxshrink.noise.estimation._sigma import energies, flattest, sigma_of
from jaxshrink.noise.estimation._windows import Sample


@jax.jit
def poisson_parameters(
    gain: ArrayLike | None, offset: ArrayLike | None, read: ArrayLike | None, sample: Sample
) -> tuple[Array, Array, Array]:
    """Fit variance = gain × (mean - offset) + read² to the flattest windows of each brightness.

    Those of the three parameters that are not None stay as they are.
    """
    sample = jax.lax.stop_gradient(sample)
    e = energies(sample, clipped_below=False)
    # In the windows' units, and measured from the offset, or from 0 if that is unknown.
    brightness = e.mean + (sample.low - (0 if offset is None else offset)) / e.span
    floor = jnp.sum(e.high * e.usable) / jnp.maximum(e.usable.sum(), 1) / 50 + 1e-14
    fixed = None if offset is None or read is None else (read / e.span) ** 2

    @jax.default_matmul_precision("highest")
    def refit(line: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        variance = jnp.maximum(line[0] * brightness + line[1], floor)
        weight = (
            flattest(e.low / variance, e.usable, jnp.where(e.patched, 0.6, 0.2))
            * (floor / variance) ** 2
        )
        weight /= weight.sum() + 1e-12
        m, v = weight @ brightness, weight @ e.high
        if gain is not None:
            slope = gain / e.span
        elif fixed is not None:
            slope = (weight * brightness) @ (e.high - fixed) / (weight @ brightness**2 + 1e-12)
        else:
            # Where the windows are all about as bright, fall back on a line through the origin.
            prior, guess = v / 4 + 1e-12, v / jnp.maximum(m, jnp.sqrt(v + 1e-14))
            spread = weight @ (brightness - m) ** 2
            trust = spread**2 / (spread**2 + (prior / 4) ** 2)
            slope = (
                trust * ((weight * (brightness - m)) @ e.high) / (spread + 1e-12)
                + (1 - trust) * guess
            )
        slope = jnp.maximum(slope, 0).astype(v.dtype)
        return (slope, (v - slope * m if fixed is None else 0 * v + fixed)), None

    (slope, intercept), _ = jax.lax.scan(refit, (0 * floor, 50 * floor), length=5)
    # Only read² - gain × offset shows in the image. What is not given takes it up.
    known = 0 if read is None else (read / e.span) ** 2
    if offset is None:
        excess = known - intercept if read is not None else jnp.maximum(-intercept, 0)
        offset = e.span * jnp.where(slope > 0, excess / jnp.where(slope > 0, slope, 1), 0)
    if read is None:
        read = e.span * safe_sqrt(intercept)
    return slope * e.span, jnp.asarray(offset, slope.dtype), jnp.asarray(read, slope.dtype)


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

"""The parameters of Poisson-Gaussian noise, from how the variance grows with the brightness."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import safe_sqrt
from jaxshrink.noise.estimation._sampling import Sample
from jaxshrink.noise.estimation._sigma import energies, flattest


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

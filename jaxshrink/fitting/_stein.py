"""Stein's unbiased estimate of the squared error, which needs no clean image."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._examples import Example

_STEP = 0.05  # in units of σ


@dataclasses.dataclass(frozen=True)
class SteinRisk:
    """(f(y) - y)² + 2σ² div f - σ², with the divergence from one random probe.

    The probe is a finite difference, because the exact derivative of a rule with kinks is
    constant in the kinks' positions and could not move them (Ramani, Blu and Unser, 2008).
    With `masked`, the example's last channel weights the pixels.
    """

    masked: bool = False
    allows_padding = False

    def __call__(self, model: Denoiser, example: Example) -> Array:
        y, sigma = example.image, example.sigma
        y, weight = (y[..., :-1], y[..., -1:]) if self.masked else (y, 1)
        probe = jax.random.rademacher(example.noise_key(), y.shape, y.dtype)
        both = jnp.stack([y, y + _STEP * sigma * probe])
        f, nudged = model(both, sigma, channel_axis=-1, spatial_dims=y.ndim - 1)
        risk = (f - y) ** 2 + 2 * sigma * probe * (nudged - f) / _STEP - sigma**2
        return jnp.mean(weight * risk)


def has_jumps(model: Denoiser, dims: int) -> bool:
    """Whether the output jumps with the input, which Stein's lemma does not allow.

    A jump shows in a finite difference but not in the derivative.
    """
    rng, channels = np.random.default_rng(0), model.tile_footprint(dims).channels
    # Noise whose level rises across the image, so that any sensible threshold is crossed often.
    side = round(4096 ** (1 / dims))
    y = rng.normal(size=(*[side] * dims, channels)) * np.geomspace(0.5, 8, side)[:, None]
    return abs(float(_missed_divergence(model, y, rng.choice([-1.0, 1.0], y.shape)))) > 0.02


@jax.jit
def _missed_divergence(model: Denoiser, y: Array, probe: Array) -> Array:
    def denoised(y: Array) -> Array:
        return model(y, 1.0, channel_axis=-1, spatial_dims=y.ndim - 1)

    def at(step: Array) -> tuple[Array, Array]:
        return jax.jvp(denoised, (y + step * probe,), (probe,))

    values, derivatives = jax.lax.map(at, jnp.array([-_STEP, _STEP]))
    return jnp.mean(probe * ((values[1] - values[0]) / (2 * _STEP) - derivatives.mean(0)))

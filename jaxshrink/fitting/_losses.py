"""How far a denoised image is from the clean one."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._examples import Example, can_be_padded
from jaxshrink.fitting._images import with_callers_axes
from jaxshrink.fitting._objective import noisy_and_restored
from jaxshrink.fitting._ssim import SSIM_WINDOW, ssim_map
from jaxshrink.noise import NoiseModel

LOSSES = ("mse", "l1", "ssim")


def squared_error(restored: Array, example: Example) -> Array:
    return jnp.mean((restored - example.image) ** 2, where=example.inside())


def similarity(restored: Array, example: Example, data_range: float) -> Array:
    ours, clean = (jnp.moveaxis(x, -1, 0) for x in (restored, example.image))
    windows = jnp.moveaxis(ssim_map(ours, clean, data_range, clean.ndim - 1), 0, -1)
    return jnp.mean(windows, where=example.inside(less=SSIM_WINDOW - 1))


@dataclasses.dataclass(frozen=True)
class Supervised:
    """One of `LOSSES`, or the user's function of the restored and the clean image.

    `balanced` turns "mse" into √(error / σ), so that no noise level or texture dominates a batch.
    """

    noise: NoiseModel
    measure: str | Callable[[Array, Array], Array] = "mse"
    channel_axis: int | None = None  # for the user's function
    data_range: float = 1.0  # for "ssim"
    balanced: bool = False

    @property
    def allows_padding(self) -> bool:
        # The user's function would take the padding for a part of the image.
        return self.measure in LOSSES and can_be_padded(self.noise)

    def __call__(self, model: Denoiser, example: Example) -> Array:
        return self.of(noisy_and_restored(model, self.noise, example)[1], example)

    def of(self, restored: Array, example: Example) -> Array:
        if callable(self.measure):
            pair = (with_callers_axes(x, self.channel_axis) for x in (restored, example.image))
            return _mean_of_users(self.measure, *pair)
        if self.measure == "l1":
            return jnp.mean(abs(restored - example.image), where=example.inside())
        if self.measure == "ssim":
            return 1 - similarity(restored, example, self.data_range)
        error = squared_error(restored, example)
        if not self.balanced:
            return error
        sigma = 1.0 if example.sigma is None else example.sigma
        return jnp.sqrt(error / sigma + 1e-8 * sigma)


def _mean_of_users(loss: Callable[[Array, Array], Array], restored: Array, clean: Array) -> Array:
    try:
        return jnp.mean(loss(restored, clean))
    except TypeError as error:  # JAX's errors about tracers are of this type too.
        cause = str(error).partition("\n")[0]
        raise TypeError(
            f"the loss failed ({cause}); write it as loss(restored, clean) with jax.numpy, and "
            "return a number or an array"
        ) from error

"""One call to denoise an array, and one to measure its noise."""

import os

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxshrink.denoisers import Denoiser
from jaxshrink.noise import Gaussian, NoiseModel, noise_model
from jaxshrink.pretrained import for_data
from jaxshrink.runtime import Input, measure, restore

__all__ = ["denoise", "estimate_sigma"]


def denoise(
    image: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    method: str | os.PathLike[str] | Denoiser | None = None,
    channel_axis: int | None = None,
    noise: str | NoiseModel = "gaussian",
    spatial_dims: int | None = None,
    tile: int | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """Remove noise from a signal, an image, a volume, or a batch of them.

    Args:
        image: any real array. The last `spatial_dims` axes other than `channel_axis` are the
            signal, and the axes before them are a batch.
        sigma: the noise's standard deviation in the image's units: a scalar, one value per
            batch item, or an array with the image's axes that broadcasts against it, for a level
            per channel or per pixel. None estimates it for each item, and 0 returns the input.
        method: a name from `methods()`, a saved file or a denoiser. By default "cascade" for
            images, and "bivariate" on the stationary transform for signals and volumes.
        channel_axis: the axis of colour or other channels. Three channels are taken as RGB.
        noise: "gaussian", "speckle", "poisson", or a model from `jaxshrink.noise`.
        spatial_dims: 1, 2 or 3. By default 2, or 1 for an array with a single axis.
        tile: work in tiles of this side. The result is the same, and images of different sizes
            share compiled code. By default tiles suit the image and the device.
        mask: True for the valid pixels. The others, like a masked array's masked ones, may hold
            anything: they are ignored, and come back as they were.

    Returns:
        Floats of the input's shape and in its units, neither rescaled nor clipped.

    >>> import jax
    >>> noisy = 100 + 20 * jax.random.normal(jax.random.key(0), (40, 50))
    >>> bool(denoise(noisy, 20.0, method="generic").std() < 5)
    True
    """
    given = Input.of(image, sigma, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims)
    model = for_data(method, given.layout.channels, len(given.layout.spatial))
    return restore(model, noise_model(noise), given, tile=tile)


def estimate_sigma(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """Estimate the level of white Gaussian noise, in the image's units, for each batch item.

    Saturated and constant areas are left out. The other arguments are those of `denoise`.

    >>> import jax
    >>> round(float(estimate_sigma(5 * jax.random.normal(jax.random.key(0), (200, 200)))))
    5
    """
    given = Input.of(image, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims)
    return jnp.asarray(measure(Gaussian(), given)["sigma"])

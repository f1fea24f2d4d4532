"""One call to denoise an array, and two to measure its noise."""

import os
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxshrink.denoisers import Denoiser
from jaxshrink.noise import Estimating, Gaussian, Measured, NoiseModel
from jaxshrink.pretrained import for_data, for_uneven_noise, noise_model
from jaxshrink.runtime import Input, Job, checked_sigma, fill_missing, measure_noise, restore

__all__ = ["denoise", "estimate_noise", "estimate_sigma"]


def denoise(
    image: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    method: str | os.PathLike[str] | Denoiser | None = None,
    channel_axis: int | None = None,
    noise: str | NoiseModel = "auto",
    spatial_dims: int | None = None,
    tile: int | None = None,
    mask: ArrayLike | None = None,
    strength: ArrayLike | None = None,
) -> Array:
    """Remove noise from a signal, an image, a volume, or a batch of them.

    Args:
        image: any real array. The last `spatial_dims` axes other than `channel_axis` are the
            signal, and the axes before them are a batch.
        sigma: the noise's standard deviation in the image's units: a scalar, one value per
            batch item, or an array with the image's axes that broadcasts against it, for a level
            per channel or per pixel. None estimates it for each item, and 0 returns the input.
        method: a name from `methods()`, a saved file or a denoiser. By default "cascade-deep" for
            images and volumes, and "bivariate" on the stationary transform for signals.
        channel_axis: the axis of colour or other channels. Three channels are taken as RGB.
        noise: "auto" removes whatever `estimate_noise` finds in each item, or white Gaussian
            noise if `sigma` is given. Or "gaussian", "speckle", "poisson", "rician", "camera",
            a model from `jaxshrink.noise`, or what `estimate_noise` found in another frame.
        spatial_dims: 1, 2 or 3. By default 2, or 1 for an array with a single axis.
        tile: work in tiles of this side. The result is the same, and images of different sizes
            share compiled code. By default tiles suit the image and the device.
        mask: True for the valid pixels. The others, like a masked array's masked ones, may hold
            anything: they are ignored, and come back as they were.
        strength: a factor on the noise's level: below 1 keeps more, and above 1 removes more.

    Returns:
        Floats of the input's shape and in its units, neither rescaled nor clipped.

    >>> import jax
    >>> noisy = 100 + 20 * jax.random.normal(jax.random.key(0), (40, 50))
    >>> bool(denoise(noisy, 20.0, method="generic").std() < 5)
    True
    """
    given = Input.of(image, sigma, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims)
    channels, dims = given.layout.channels, len(given.layout.spatial)
    if strength is not None:
        strength = checked_sigma(strength, "strength").astype(given.dtype)
        if strength.ndim:
            raise ValueError("strength is one number; for a level per item or pixel, pass sigma")
    if noise == "auto" and sigma is not None:
        noise = "gaussian"
    # Plainly white noise cannot need the second cascade, which is then not loaded.
    is_white = noise in ("gaussian", Gaussian()) and (given.sigma is None or given.sigma.size == 1)
    job = Job(
        model=for_data(method, channels, dims),
        noise=noise_model(noise),
        for_uneven_noise=None if is_white else for_uneven_noise(method, channels, dims),
        strength=strength,
        tile=tile,
    )
    return restore(job, given)


def estimate_noise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    mask: ArrayLike | None = None,
) -> Measured:
    """Describe one image's noise by frequency, channel and brightness.

    Print the result, `plot()` it, or pass it as `noise=` for other frames of the same source.
    The noise of signals, volumes and images under 48×48 pixels is taken to be white. The
    arguments are those of `denoise`.

    >>> import jax
    >>> found = estimate_noise(5 * jax.random.normal(jax.random.key(0), (200, 200)))
    >>> found.kind, round(float(found.sigma))
    ('white', 5)
    """
    given = Input.of(image, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims)
    if given.count > 1:
        raise ValueError(
            f"estimate_noise takes one image, and this is a batch of {given.count}; pass one of "
            "them, or check channel_axis and spatial_dims"
        )
    [(_, item)] = (given if given.on_host else given.for_device()).items()
    return cast(Estimating, noise_model("auto")).measure(*fill_missing(item.image, item.valid))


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
    return jnp.asarray(measure_noise(Gaussian(), given)["sigma"])

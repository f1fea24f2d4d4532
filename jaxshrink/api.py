"""The calls that denoise an array and measure its noise."""

import os
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxshrink._checks import check_choice
from jaxshrink.bridges import bridge_for
from jaxshrink.decision import Decision, decide, laid_out
from jaxshrink.denoisers import Denoiser
from jaxshrink.noise import Estimating, Gaussian, Measured, NoiseModel, minding_mosaics
from jaxshrink.pretrained import noise_model
from jaxshrink.runtime import Input, measured_in, sigma_of_each

__all__ = ["Decision", "decide", "denoise", "estimate_noise", "estimate_sigma", "model_for"]


def denoise(
    image: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    method: str | os.PathLike[str] | Denoiser | None = None,
    channel_axis: int | str | None = None,
    noise: str | NoiseModel = "auto",
    spatial_dims: int | None = None,
    tile: int | None = None,
    mask: ArrayLike | None = None,
    strength: ArrayLike | None = None,
    frame_axis: int | str | None = None,
    basis: str | ArrayLike = "auto",
) -> Array:
    """Remove noise from a signal, an image, a volume, or a batch of them.

    Args:
        image: any real or complex array. The last `spatial_dims` axes other than `channel_axis`
            are the signal, and the axes before them are a batch. A Dask array gives a lazy one. An
            xarray `DataArray` keeps its labels, and its axes can be given by name.
        sigma: the noise's standard deviation in the image's units: a scalar, one value per
            batch item, or an array with the image's axes that broadcasts against it, for a level
            per channel or per pixel. None estimates it for each item, and 0 returns the input. For
            a complex image it is that of the real part, and of the imaginary part.
        method: a name from `methods()`, a saved file or a denoiser. By default "cascade-deep" for
            images and volumes, and "bivariate" on the stationary transform for signals.
        channel_axis: the axis of colour or other channels, which are denoised together.
        noise: "auto" removes whatever `estimate_noise` finds in each item, or white Gaussian
            noise if `sigma` is given. "bold" also removes what may as well be the scene's. Or
            "gaussian", "speckle", "poisson", "rician", "camera", a model from `jaxshrink.noise`,
            or what `estimate_noise` found in another frame.
        spatial_dims: 1, 2 or 3. By default 2, or 1 for an array with a single axis.
        tile: work in tiles of this side. The result is the same, and images of all sizes share
            compiled code. By default tiles suit the image and the device.
        mask: True for the valid pixels. The others, like a masked array's masked ones, may hold
            anything: they are ignored, and come back as they were.
        strength: a factor on the noise's level: below 1 keeps more, and above 1 removes more.
        frame_axis: an axis of exposures of one scene. Each frame is denoised with the help of
            the others, wherever they agree with it.
        basis: how the channels are mixed once each is divided by its σ. "auto" takes a
            photograph's three as colours, and else the principal components of related channels.
            Or "colour", "apart", or orthonormal rows; what those leave out is shrunk as a whole.

    Returns:
        An array of the input's shape and in its units, neither rescaled nor clipped.

    Examples:
        >>> noisy = 100 + 20 * jax.random.normal(jax.random.key(0), (40, 50))
        >>> bool(js.denoise(noisy, 20.0, method="generic").std() < 5)
        True
    """
    options: dict[str, Any] = {
        "method": method,
        "channel_axis": channel_axis,
        "noise": noise,
        "spatial_dims": spatial_dims,
        "tile": tile,
        "mask": mask,
        "strength": strength,
        "frame_axis": frame_axis,
        "basis": basis,
    }
    if bridge := bridge_for(image):
        return bridge.denoise(denoise, image, sigma, **options)
    return decide(image, sigma, **options)()


def model_for(
    image: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    method: str | os.PathLike[str] | Denoiser | None = None,
    channel_axis: int | None = None,
    noise: str | NoiseModel = "auto",
    spatial_dims: int | None = None,
    mask: ArrayLike | None = None,
) -> Denoiser:
    """The denoiser that `denoise` would use with these arguments.

    A cascade's name stands for several models: for grey, colour and volumes, and for white and
    other noise. The result is one of them, and means the same in `denoise`, `fit` and the layer.

    Args:
        image: the noisy array. Of a batch, the first item decides.
        sigma: the noise level, or None to estimate it.
        method: a name, a saved file or a denoiser.
        noise: the kind of noise, as in `denoise`.
        channel_axis: the axis of colour or other channels.
        spatial_dims: 1 for signals and 3 for volumes, as in `denoise`.
        mask: True for the valid pixels. The others are ignored.

    Examples:
        >>> js.model_for(jnp.zeros((8, 8, 3)), 25.0, method="cascade", channel_axis=-1).channels
        3
    """
    return decide(
        image,
        sigma,
        method=method,
        channel_axis=channel_axis,
        noise=noise,
        spatial_dims=spatial_dims,
        mask=mask,
    ).model


def estimate_noise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    mask: ArrayLike | None = None,
    frame_axis: int | None = None,
    noise: str = "auto",
) -> Measured:
    """Describe one image's noise by frequency, channel, brightness and place.

    Print the result, `plot()` it, or pass it as `noise=` for other frames of the same source. The
    noise of an image under 48×48 pixels is taken to be white.

    Args:
        image: one noisy image, not a batch.
        channel_axis: the axis of colour or other channels.
        spatial_dims: 1 for signals and 3 for volumes, as in `denoise`.
        mask: True for the valid pixels. The others are ignored.
        frame_axis: an axis of exposures of one scene, whose differences then give the spectrum.
        noise: "auto" keeps what may be the scene's, and says so. "bold" takes it for noise.

    Examples:
        >>> found = js.estimate_noise(5 * jax.random.normal(jax.random.key(0), (200, 200)))
        >>> found.kind, round(float(found.sigma))
        ('white', 5)
    """
    check_choice("noise", noise, ("auto", "bold"))
    given = laid_out(image, None, mask, channel_axis, spatial_dims, frame_axis)
    frames = 1 if frame_axis is None else given.layout.batch[0]
    if given.count > frames:
        raise ValueError(
            f"estimate_noise takes one image, and this is a batch of {given.count}; pass one of "
            "them, give frame_axis, or check channel_axis and spatial_dims"
        )
    return measured_in(cast(Estimating, noise_model(noise)), given)


def estimate_sigma(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """Estimate the level of white Gaussian noise, in the image's units, for each batch item.

    Saturated and constant areas are left out.

    Args:
        image: a noisy signal, image or volume, or a batch of them.
        channel_axis: the axis of colour or other channels.
        spatial_dims: 1 for signals and 3 for volumes, as in `denoise`.
        mask: True for the valid pixels. The others are ignored.

    Examples:
        >>> round(float(js.estimate_sigma(5 * jax.random.normal(jax.random.key(0), (200, 200)))))
        5
    """
    given = Input.of(image, mask=mask, channel_axis=channel_axis, spatial_dims=spatial_dims)
    return jnp.asarray(sigma_of_each(minding_mosaics(Gaussian()), given))

"""A Gaussian denoiser applied to any noise model: stabilise, denoise, invert."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import is_traced, working_dtype
from jaxshrink._checks import check_choice
from jaxshrink.noise import Gaussian, NoiseModel, Poisson, Speckle
from jaxshrink.noise._models import Stabilised
from jaxshrink.runtime._layout import Layout, as_array, value_range

NOISE_MODELS = {"gaussian": Gaussian, "speckle": Speckle, "poisson": Poisson}


def noise_model(noise: str | NoiseModel) -> NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    check_choice("noise model", noise, NOISE_MODELS)
    return NOISE_MODELS[noise]()


def stabilise(noise: NoiseModel, x: Any, sigma: Any, layout: Layout) -> Stabilised:
    items, dtype = layout.to_items(x), working_dtype(x.dtype)
    if not is_traced(x):
        value_range(items, dtype)
    return noise._stabilise(items, None if sigma is None else layout.per_item(sigma).astype(dtype))


def restore(
    model: Any,
    noise: NoiseModel,
    image: Any,
    sigma: Any,
    *,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    tile: int | None = None,
) -> Array:
    x = as_array(image)
    layout = Layout.of(x.shape, channel_axis, spatial_dims)
    options = {"channel_axis": channel_axis, "spatial_dims": len(layout.spatial), "tile": tile}
    if isinstance(noise, Gaussian):  # Nothing to transform, and so nothing to copy.
        if sigma is None:
            sigma = stabilise(noise, x, None, layout).sigma.reshape(layout.batch)
        return model(x, sigma, **options)
    z, level, invert, _ = stabilise(noise, x, sigma, layout)
    estimate = model(z, level, **options | {"channel_axis": 1})
    result = layout.from_items(invert(as_array(estimate)))
    return jax.device_put(result) if isinstance(result, np.ndarray) else jnp.asarray(result)


def noise_parameters(noise: NoiseModel, image: Any, sigma: float | None) -> dict[str, float]:
    """The model's parameters for one (channels, *spatial) array: as given, or else estimated."""
    found = stabilise(noise, image, sigma, Layout.of(image.shape, 0, image.ndim - 1)).found
    return {name: float(value[0]) for name, value in found.items()}

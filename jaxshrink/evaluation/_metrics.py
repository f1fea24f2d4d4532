"""Image quality. Each metric reads axes as `denoise` does, and gives one value per batch item."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import along, is_traced, materialise, working_dtype
from jaxshrink.runtime import Layout, as_array

SSIM_WINDOW = 11


def _pair(
    a: Any, b: Any, channel_axis: int | None, dims: int | None
) -> tuple[Array, Array, Layout]:
    a, b = as_array(a), as_array(b, "reference")
    if a.shape != b.shape:
        raise ValueError(f"the shapes {a.shape} and {b.shape} differ; compare like with like")
    layout = Layout.of(a.shape, channel_axis, dims)
    a, b = (jnp.asarray(layout.arrange(x).astype(working_dtype(x.dtype))) for x in (a, b))
    return a, b, layout


def _mean(x: Array, layout: Layout) -> Array:
    return x.mean(tuple(range(len(layout.batch), x.ndim)))


def check_range(data_range: Any) -> None:
    if not is_traced(data_range) and not 0 < data_range < np.inf:
        raise ValueError(f"data_range must be positive, such as 255 or 1, not {data_range}")


def mse(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float = 1.0,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
) -> Array:
    """The mean of ((image - reference) / data_range)²; by default in the images' own units.

    >>> float(mse([0, 0], [1, 3]))
    5.0
    """
    check_range(data_range)
    a, b, layout = _pair(image, reference, channel_axis, spatial_dims)
    return _mean(((a - b) / data_range) ** 2, layout)


def psnr(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
) -> Array:
    """The peak signal-to-noise ratio in dB, 10 log₁₀(data_range² / MSE).

    >>> round(float(psnr([0.0, 0.0], [0.1, 0.1], data_range=1.0)), 3)
    20.0
    """
    axes = {"channel_axis": channel_axis, "spatial_dims": spatial_dims}
    return -10 * jnp.log10(mse(image, reference, data_range=data_range, **axes))


def ssim(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
) -> Array:
    """Structural similarity (Wang et al., 2004), with their Gaussian window of 11 samples.

    Channels are averaged. The window is cut down to fit a smaller image.
    """
    check_range(data_range)
    a, b, layout = _pair(image, reference, channel_axis, spatial_dims)
    return _mean(ssim_map(a, b, data_range, len(layout.spatial)), layout)


def ssim_map(a: Array, b: Array, data_range: float, dims: int) -> Array:
    """The similarity of each window that lies within the last `dims` axes."""
    # Centring keeps float32 variances accurate on images with a large offset.
    centre = b.mean(tuple(range(-dims, 0)), keepdims=True) / data_range
    a, b = a / data_range - centre, b / data_range - centre
    x = jnp.stack([a, b, a * a + b * b, a * b])
    for axis in range(-dims, 0):
        size = min(SSIM_WINDOW, x.shape[axis])
        window = np.exp(-((np.arange(size) - (size - 1) / 2) ** 2) / (2 * 1.5**2))
        count, weights = x.shape[axis] - size + 1, (window / window.sum()).tolist()
        x = materialise(sum(w * along(x, axis, k, k + count) for k, w in enumerate(weights)))
    a, b, squares, product = x
    structure = (2 * (product - a * b) + 0.03**2) / (squares - a * a - b * b + 0.03**2)
    a, b = a + centre, b + centre
    return (2 * a * b + 0.01**2) / (a * a + b * b + 0.01**2) * structure

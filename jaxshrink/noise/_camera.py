"""A camera's noise: made on the sensor, then shaped by all that develops the picture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT
from jaxshrink.transforms import dct_matrix

Picture = Float[Array, "3 height width"]
# Brightness and two colour differences, as JPEG has them.
_YCC = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])


class _Settings(NamedTuple):
    """One camera. Each value is drawn evenly from the range that is its default here."""

    red_gain: Any = (1.3, 2.6)  # white balance
    blue_gain: Any = (1.2, 2.4)
    saturation: Any = (0.0, 0.9)  # of the colour matrix
    log_read_noise: Any = (-8.0, -1.5)  # the brightness below which read noise outweighs shot noise
    borrowing: Any = (0.2, 1.4)  # how much of green's detail demosaicing lends to red and blue
    steering: Any = (-0.5, 2.0)  # how far demosaicing follows the direction that looks smoother
    crosstalk: Any = (-0.25, 0.25)  # the share of noise that demosaicing leaves white
    processing: Any = (-0.7, 1.0)  # above 0, the camera smooths, sharpens and compresses
    luma_blur: Any = (0.0, 1.0)
    luma_wide_blur: Any = (1.0, 3.5)
    luma_wide_share: Any = (-0.2, 0.7)
    chroma_blur: Any = (0.3, 2.5)
    chroma_wide_share: Any = (-0.2, 0.7)
    chroma_gain: Any = (0.25, 1.2)
    sharpening: Any = (-0.5, 1.2)
    near_edges: Any = (-0.3, 2.0)  # how much of the sensor's noise the smoothing leaves near edges
    in_strong_colours: Any = (-0.5, 1.2)  # how much more noise there is in strong colours
    patchiness: Any = (-0.1, 0.3)  # how much its level wanders, as under local tone mapping
    jpeg: Any = (-0.2, 0.4)  # the quantiser's scale, where 0.4 is about quality 80; none below 0


def photographed(key: Array, clean: Picture, sigma: Any) -> Picture:
    """`clean`, from 0 to 1, with a random camera's noise of level `sigma`."""
    draw, sensor, patches = jax.random.split(key, 3)
    low, high = np.array(_Settings()).T
    camera = _Settings(*jax.random.uniform(draw, low.shape, clean.dtype, low, high))
    linear = _to_linear(jnp.clip(clean, 0, 1))
    unit = _sensor_noise(sensor, linear, camera)
    unit = jnp.where(camera.processing > 0, _processed(unit, clean, sigma, camera), unit)
    wander = jax.image.resize(jax.random.normal(patches, (7, 7)), clean.shape[1:], "linear")
    unit *= jnp.exp(jnp.maximum(camera.patchiness, 0) * wander).astype(unit.dtype)

    def developed(amount: Array) -> Picture:
        return _from_linear(jnp.clip(linear + amount * unit, 0, 1)) - jnp.clip(clean, 0, 1)

    def shortfall(noise: Picture) -> Array:
        return sigma / jnp.maximum(jnp.sqrt(jnp.mean(noise**2)), 1e-12)

    # The tone curve makes the level hard to foresee, so try one amount and correct it.
    amount = sigma * shortfall(developed(sigma))
    noise = developed(amount)
    noisy = clean + noise * shortfall(noise)
    # Coarser steps than these would cost the picture more than the noise does.
    coarseness = jnp.minimum(camera.jpeg, 8 * sigma)
    compresses = (camera.processing > 0) & (coarseness > 0.02)
    noisy = jnp.where(compresses, _compressed(noisy, coarseness), noisy)
    return jnp.clip(noisy, jnp.minimum(clean, 0), jnp.maximum(clean, 1))


def _to_linear(x: Array) -> Array:
    return jnp.where(x < 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4)


def _from_linear(x: Array) -> Array:
    return jnp.where(x < 0.0031308, 12.92 * x, 1.055 * x ** (1 / 2.4) - 0.055)


def _mixed(matrix: Any, x: Picture) -> Picture:
    return jnp.tensordot(jnp.asarray(matrix, x.dtype), x, 1, precision=EXACT)


def _sensor_noise(key: Array, linear: Picture, camera: _Settings) -> Picture:
    """Shot and read noise behind a Bayer filter, demosaiced, balanced and colour-corrected."""
    gains = jnp.stack([camera.red_gain, 1, camera.blue_gain])[:, None, None]
    grey = linear.mean(0)
    raw = (grey + (linear - grey) / (1 + camera.saturation)) / gains
    row, column = np.indices(linear.shape[1:]) % 2
    sites = np.stack([row + column == k for k in range(3)])  # Red, green and blue.
    sigma = jnp.sqrt(raw + jnp.exp(camera.log_read_noise))
    everywhere = gains * sigma * jax.random.normal(key, raw.shape, raw.dtype)
    mosaic = sites * everywhere

    green = jnp.where(sites[1], mosaic[1], _missing_green(mosaic.sum(0), camera))
    lent = jnp.minimum(camera.borrowing, 1) * green
    red, blue = (lent + 4 * _smoothed(mosaic[k] - sites[k] * lent) for k in (0, 2))
    noise = jnp.stack([red, green, blue]) + jnp.maximum(camera.crosstalk, 0) * everywhere
    return noise + camera.saturation * (noise - noise.mean(0))


def _missing_green(mosaic: Array, camera: _Settings) -> Array:
    """At red and blue sites: the neighbours' mean, and the site's own detail, along either axis."""
    guesses, roughness = [], []
    for axis in (0, 1):
        before, after, far_before, far_after = (jnp.roll(mosaic, k, axis) for k in (1, -1, 2, -2))
        detail = 2 * mosaic - far_before - far_after
        guesses.append((before + after) / 2 + jnp.minimum(camera.borrowing, 1) * detail / 4)
        roughness.append(_smoothed(abs(before - after) + abs(detail)))
    lean = jnp.clip(camera.steering, 0, 1) * jnp.sign(roughness[1] - roughness[0])
    return ((1 + lean) * guesses[0] + (1 - lean) * guesses[1]) / 2


def _smoothed(x: Array) -> Array:
    """The binomial filter, which on a Bayer filter's sites is bilinear interpolation."""
    for axis in (0, 1):
        x = (jnp.roll(x, 1, axis) + 2 * x + jnp.roll(x, -1, axis)) / 4
    return x


def _shaped(noise: Picture, camera: _Settings) -> Picture:
    """Noise reduction and sharpening, as linear filters on brightness and on colour."""
    height, width = noise.shape[1:]
    frequency2 = np.fft.fftfreq(height)[:, None] ** 2 + np.fft.rfftfreq(width) ** 2

    def blur(radius: Any) -> Array:
        return jnp.exp(jnp.asarray(-2 * np.pi**2 * frequency2, noise.dtype) * radius**2)

    def two_blurs(radius: Array, wide_radius: Array, share: Array) -> Array:
        return blur(radius) + jnp.maximum(share, 0) * (blur(wide_radius) - blur(radius))

    luma = two_blurs(camera.luma_blur, camera.luma_wide_blur, camera.luma_wide_share)
    luma *= 1 + jnp.maximum(camera.sharpening, 0) * (1 - blur(1.2))
    chroma = two_blurs(camera.chroma_blur, 2.5 * camera.chroma_blur, camera.chroma_wide_share)
    responses = jnp.stack([luma, camera.chroma_gain * chroma, camera.chroma_gain * chroma])
    shaped = jnp.fft.irfft2(jnp.fft.rfft2(_mixed(_YCC, noise)) * responses, (height, width))
    return _mixed(np.linalg.inv(_YCC), shaped)


def _processed(noise: Picture, clean: Picture, sigma: Any, camera: _Settings) -> Picture:
    """A camera smooths flat areas hardest, and boosts strong colours with their noise."""
    grey, smoothed = clean.mean(0), _shaped(noise, camera)
    detail = _smoothed(_smoothed(abs(grey - _smoothed(_smoothed(_smoothed(grey))))))
    edges = detail / (detail + sigma / 2 + 1e-6)
    left = smoothed.mean(0) + 0.25 * noise.mean(0) + 0.25 * _smoothed(noise.mean(0))
    strength = jnp.clip((clean.max(0) - clean.min(0)) / (abs(clean).max(0) + 0.1), 0, 1)
    boost = 1 + jnp.maximum(camera.in_strong_colours, 0) * strength
    return boost * (smoothed + jnp.maximum(camera.near_edges, 0) * edges * left)


def _compressed(x: Picture, scale: Array) -> Picture:
    """JPEG's loss: blocks of 8×8 are rounded in the DCT, more coarsely at high frequencies."""
    height, width = x.shape[1:]
    padded = jnp.pad(_mixed(_YCC, x), [(0, 0), (0, -height % 8), (0, -width % 8)], "edge")
    blocks = padded.reshape(3, -1, 8, padded.shape[2] // 8, 8)
    basis, frequency = dct_matrix(8).astype(x.dtype), np.indices((8, 8)).sum(0)[:, None]
    luma, chroma = 11 + 0.9 * frequency**2, 17 + 4 * frequency**2
    table = np.minimum([luma, chroma, chroma], 100)[:, None].astype(x.dtype)
    step = jnp.maximum(scale * table, 1) / 255
    bands = jnp.einsum("ki,cyixj,lj->cykxl", basis, blocks, basis, precision=EXACT)
    rounded = step * jnp.round(bands / step)
    blocks = jnp.einsum("ki,cykxl,lj->cyixj", basis, rounded, basis, precision=EXACT)
    return _mixed(np.linalg.inv(_YCC), blocks.reshape(padded.shape)[:, :height, :width])

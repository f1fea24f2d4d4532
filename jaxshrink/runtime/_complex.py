"""Complex images. Each channel travels as two real ones: its real and its imaginary part.

A denoiser that shrinks magnitudes gets the two together again, and any other gets them apart.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxshrink._arrays import AnyArray, namespace, safe_sqrt, squared, to_host_like, working_dtype
from jaxshrink._pytree import Pytree, static
from jaxshrink.runtime._devices import map_items
from jaxshrink.runtime._layout import Layout
from jaxshrink.runtime._tile import Footprint, Tile, TileDenoiser

_OnTile = Callable[[Tile, PyTree], PyTree]


class Complex(Pytree):
    """The caller's arrays as (*batch, channels, *spatial), and each channel's principal phase."""

    image: AnyArray
    valid: AnyArray | None
    phase: AnyArray
    layout: Layout = static()

    @classmethod
    def of(cls, x: AnyArray, valid: AnyArray | None, layout: Layout, has_frames: bool) -> "Complex":
        """Frames have to share their phase, or they would no longer agree."""
        x, valid = jax.tree.map(layout.arrange, (x.astype(working_dtype(x.dtype)), valid))
        axes = (0,) * has_frames + tuple(range(len(layout.batch) + 1, x.ndim))
        return cls(image=x, valid=valid, phase=_principal_phase(x, valid, axes), layout=layout)

    @property
    def layout_of_parts(self) -> Layout:
        batch = self.layout.batch
        return Layout(batch, 2 * self.layout.channels, self.layout.spatial, len(batch))

    def parts(self) -> AnyArray:
        x = self.image if self.valid is None else namespace(self).where(self.valid, self.image, 0)
        return to_parts(x * self.phase.conj(), len(self.layout.batch))

    def for_both_parts(self, x: AnyArray) -> AnyArray:
        """For σ or a mask with the caller's axes."""
        x, axis = self.layout.arrange(x), len(self.layout.batch)
        return x if x.shape[axis] == 1 else x.repeat(2, axis)

    def denoised(self, noisy_parts: AnyArray, denoised_parts: Array) -> Array:
        """Subtract what was removed. Pixels that were left alone then come back exactly."""
        removed = noisy_parts - to_host_like(noisy_parts, denoised_parts)
        result = self.image - self.phase * from_parts(removed, len(self.layout.batch))
        if self.valid is not None:
            result = namespace(result).where(self.valid, result, self.image)
        return jnp.asarray(self.layout.restore(result))


def _principal_phase(x: AnyArray, valid: AnyArray | None, axes: tuple[int, ...]) -> AnyArray:
    """The direction in which the values vary most, as a number of magnitude 1.

    It turns with the image. Dividing by it first lets any method's result turn with the image too.
    """
    xp = namespace(x, valid)
    counted = xp.broadcast_to(True if valid is None else valid, x.shape)

    def mean(values: AnyArray) -> AnyArray:
        count = xp.maximum(counted.sum(axes, keepdims=True), 1).astype(x.real.dtype)
        return xp.where(counted, values, 0).sum(axes, keepdims=True) / count

    spread = xp.where(counted, x - mean(x), 0)
    largest = xp.maximum(abs(spread.real), abs(spread.imag)).max(axes, keepdims=True)
    spread = spread / xp.where(largest > 0, largest, 1)
    square = mean(spread**2)
    square = xp.where(squared(square) > 1e-24, square, 1)
    phase = xp.sqrt(square / abs(square))
    # Of the axis's two directions, that of the longer tail.
    return xp.where(mean((spread / phase).real ** 3) < 0, -phase, phase)


def to_parts(x: AnyArray, axis: int) -> AnyArray:
    """Twice as many channels along `axis`."""
    parts = namespace(x).stack([x.real, x.imag], axis + 1)
    return parts.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])


def from_parts(parts: AnyArray, axis: int) -> AnyArray:
    real, imaginary = (parts[(slice(None),) * axis + (slice(k, None, 2),)] for k in (0, 1))
    return real + 1j * imaginary


class OnMagnitudes(Pytree):
    """Gives a denoiser complex tiles, whose noise has a mean squared magnitude of 1."""

    inner: TileDenoiser
    channels: int = static()
    _is_pipeline = _takes_complex = False

    @property
    def boundary(self) -> str:
        return self.inner.boundary

    @property
    def _measures(self) -> bool:
        return self.inner._measures

    def tile_footprint(self, dims: int) -> Footprint:
        return self.inner.tile_footprint(dims)._replace(channels=self.channels)

    def measure_tile(self, tile: Tile) -> PyTree:
        return self._each(lambda tile, _: self.inner.measure_tile(tile), tile, None)

    def _denoise(self, tile: Tile, totals: PyTree) -> Array:
        return 2**0.5 * jnp.asarray(to_parts(self._each(self.inner._denoise, tile, totals), 0))

    def _each(self, fn: _OnTile, tile: Tile, totals: PyTree) -> PyTree:
        def of_both(x: Array) -> Array:
            return (x[::2] + x[1::2]) / 2

        planes = {
            "pixels": jnp.asarray(from_parts(tile.pixels, 0)) / 2**0.5,
            "noise_map": jax.tree.map(lambda x: safe_sqrt(of_both(x**2)), tile.noise_map),
            "correlation": jax.tree.map(of_both, tile.correlation),
            "sigma": jax.tree.map(of_both, tile.sigma),
        }
        return map_items(lambda x: fn(dataclasses.replace(tile, **x[0]), x[1]), (planes, totals), 1)


def for_parts(model: TileDenoiser, layout: Layout) -> TileDenoiser:
    """The denoiser for the parts of a complex image, which have this layout."""
    if model.tile_footprint(len(layout.spatial)).channels > 1:
        raise ValueError(
            "this denoiser is for colour, and a complex image's channels are denoised apart; load "
            "it with channels=1"
        )
    return OnMagnitudes(inner=model, channels=layout.channels) if model._takes_complex else model

"""What passes between the runtime and a denoiser."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, PyTree

from jaxshrink._pytree import Pytree, static


class Footprint(NamedTuple):
    """What a denoiser needs of a tile, and what it can take.

    Attributes:
        reach: how far away a pixel can change the result.
        border: the extension needed at the image's own edge, if less than `reach`. The
            denoiser must then use `Tile.inside` to ignore whatever lies further out.
        period: the shift under which the denoiser is invariant.
        wraps: it can take a whole periodic image without any extension.
        channels: how many channels it takes together.
        uneven_noise: it makes use of `Tile.noise_map` and `Tile.correlation`.
    """

    reach: int
    border: int | None = None
    period: int = 1
    wraps: bool = False
    channels: int = 1
    uneven_noise: bool = False


class Tile(Pytree):
    """A padded piece of one channel of an image, in units of its noise level.

    For a denoiser that takes several channels together, `pixels`, `noise_map` and `correlation`
    have them on a further first axis.

    Attributes:
        pixels: the noisy values.
        inside: the pixels that lie within the image, and are not missing.
        own: those of them that this tile counts in statistics, and no other tile does.
        pads: the padding at each end, per axis.
        noise_map: each pixel's noise level, or None if it is 1 everywhere.
        correlation: the noise's autocorrelation at centred lags, or None if it is white.
        sigma: the noise level in the caller's units, by which the pixels were divided.
        spans: along each axis, the places that lie within the image, missing or not.
    """

    pixels: Float[Array, "..."]
    inside: Bool[Array, "..."]
    own: Bool[Array, "..."]
    pads: tuple[int, ...] = static()
    noise_map: Float[Array, "..."] | None = None
    correlation: Float[Array, "..."] | None = None
    sigma: Float[Array, "..."] | None = None
    spans: tuple[Bool[Array, " length"], ...] | None = None


class TileDenoiser(Protocol):
    """The part of a `Denoiser` that the runtime uses."""

    @property
    def boundary(self) -> str: ...

    @property
    def _measures(self) -> bool: ...

    @property
    def _is_pipeline(self) -> bool: ...

    @property
    def _takes_complex(self) -> bool: ...

    def tile_footprint(self, dims: int) -> Footprint: ...

    def measure_tile(self, tile: Tile) -> PyTree: ...

    def _denoise(self, tile: Tile, totals: PyTree) -> Array: ...

"""The one look at the data: its layout, its noise, the model for both, and the tiles."""

import dataclasses
import functools
import math
import textwrap
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._arrays import is_staged, is_traced
from jaxshrink._checks import check_choice
from jaxshrink.denoisers import Denoiser
from jaxshrink.noise import (
    Auto,
    Estimating,
    FullDescription,
    Gaussian,
    Measured,
    NoiseModel,
    Poisson,
    minding_mosaics,
)
from jaxshrink.pretrained import (
    Method,
    for_data,
    for_one_channel,
    for_uneven_noise,
    noise_model,
    read_once,
)
from jaxshrink.runtime import (
    Input,
    Job,
    Layout,
    Plan,
    as_array,
    checked_sigma,
    denoise_batch,
    denoise_frames,
    describe_noise,
    fill_missing,
    find_basis,
    measured_in,
    noise_found_in,
    placed_for,
)


class Alike(NamedTuple):
    """What the decision on one image settles for others like it, as in a fit or a sweep.

    They are searched only for what that image has shown.
    """

    has_mosaic: bool = False
    mixes_channels: bool = False

    def job(self, model: Denoiser, noise: NoiseModel, true_size: Any = None) -> Job:
        noise = minding_mosaics(noise) if self.has_mosaic else noise
        job = Job(model=model, noise=noise, true_size=true_size)
        return dataclasses.replace(job, for_components=job) if self.mixes_channels else job


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """What `decide` has settled for one array. Print it, or call it to get the result."""

    _given: Input
    _job: Job
    _noise: NoiseModel
    _frame_axis: int | None

    @property
    def layout(self) -> Layout:
        """The `batch` shape, the number of `channels` and the `spatial` shape."""
        return (self._given.complex or self._given).layout

    @property
    def noise(self) -> NoiseModel:
        """The model that you gave, or what was found. Each item of a batch is measured later."""
        return self._noise

    @property
    def basis(self) -> np.ndarray | None:
        """The components that go through the denoiser, as rows, if channels are mixed so."""
        return self._basis

    @functools.cached_property
    def _basis(self) -> np.ndarray | None:
        if self._job.for_components is None or self._job.basis is not None:
            return cast(np.ndarray | None, self._job.basis)
        vectors, strong, share = jax.device_get(find_basis(self._described))
        return vectors[strong > 0][::-1] if share > 0.5 else None

    @property
    def model(self) -> Denoiser:
        """The denoiser for that noise. Of a batch, this and the basis are the first item's."""
        job = self._job if self.basis is None else cast(Job, self._job.for_components)
        return cast(Denoiser, job.model_for(self._described, self._described.white > 0.5)[0])

    @functools.cached_property
    def _described(self) -> FullDescription:
        described = describe_noise(self._job.noise, next(self._given.items())[1])
        has_a_choice = self._job.for_components is not None and self._job.basis is None
        if is_traced(described.white, described.image if has_a_choice else None):
            raise ValueError("the image chooses the model, so ask for that outside jit and grad")
        return described

    @property
    def tiles(self) -> tuple[int, ...]:
        """How many tiles there are along each axis."""
        return self._plan.counts

    @property
    def _plan(self) -> Plan:
        job = dataclasses.replace(self._job, work="stream" if self._given.on_host else "forward")
        return job.plan(
            self.model,
            self._given.layout.channels if self.basis is None else 1,
            self.layout.spatial,
        )

    def __call__(self) -> Array:
        """The denoised array."""
        if self._frame_axis is None:
            return denoise_batch(self._job, self._given)
        result = denoise_frames(self._job, self._given)
        return jnp.moveaxis(result, 0, self._frame_axis) if self._frame_axis else result

    @property
    def _alike(self) -> Alike:
        return Alike(bool(self._described.mosaic), self.basis is not None)

    @property
    def _parameters(self) -> dict[str, float]:
        """The noise's numbers by name, as they were given or estimated."""
        if isinstance(self._noise, Measured) and self._given.sigma is None:
            return {"sigma": float(self._noise.sigma)}
        return {name: float(value) for name, value in self._described.parameters.items()}

    def _settled(self) -> dict[str, Any]:
        """Arguments of `denoise` that treat any part of a larger image as this sample is."""
        given, noise, [(_, item)] = self._given, self._noise, self._given.items()
        settled: dict[str, Any] = {}
        if isinstance(noise, Estimating):  # It was in doubt about a mosaic.
            noise = measured_in(noise, given)
        elif isinstance(noise, Poisson):
            noise = noise._for_frames(*fill_missing(item.image, item.valid))
        elif given.sigma is None and not isinstance(noise, Measured):
            settled["sigma"] = self._described.parameters.get("sigma")
        if self._job.for_components is not None:
            unmixed = "colour" if self.layout.channels == 3 else "apart"
            settled["basis"] = unmixed if self.basis is None else self.basis
        return settled | {"noise": noise}

    def __repr__(self) -> str:
        def by(numbers: tuple[int, ...]) -> str:
            return "×".join(map(str, numbers))

        layout, noise = self.layout, self.noise
        found = "estimated for each item" if isinstance(noise, Estimating) else str(noise)
        together = "" if self.basis is None else f", as {len(self.basis)} components"
        items = f"{math.prod(layout.batch)} of {by(layout.spatial)}"
        lines = {
            "layout": f"{items}, channels: {layout.channels}{together}",
            "noise": textwrap.indent(found, " " * 8).lstrip(),
            "model": self.model._kind,
            "tiles": f"{by(self.tiles)} of {by(tuple(cut.core for cut in self._plan.cuts))}",
        }
        return "\n".join(f"{name:<8}{text}" for name, text in lines.items())


def decide(
    image: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    method: Method | None = None,
    channel_axis: int | None = None,
    noise: str | NoiseModel = "auto",
    spatial_dims: int | None = None,
    tile: int | None = None,
    mask: ArrayLike | None = None,
    strength: ArrayLike | None = None,
    frame_axis: int | None = None,
    basis: str | ArrayLike = "auto",
) -> Decision:
    """What `denoise` would do with these arguments: `denoise(...)` is `decide(...)()`.

    Args:
        image: the noisy array.
        sigma: the noise level, or None to estimate it.
        method: a name, a saved file or a denoiser.
        channel_axis: the axis of colour or other channels.
        noise: the kind of noise, as in `denoise`.
        spatial_dims: 1 for signals and 3 for volumes, as in `denoise`.
        tile: the side of a tile, as in `denoise`.
        mask: True for the valid pixels.
        strength: a factor on the noise's level.
        frame_axis: an axis of exposures of one scene.
        basis: how the channels are mixed, as in `denoise`.

    Examples:
        >>> print(js.decide(jnp.zeros((4, 64, 96)), 25.0, method="generic"))
        layout  4 of 64×96, channels: 1
        noise   Gaussian()
        model   generic
        tiles   1×1 of 64×96
    """
    image, sigma, mask = placed_for(tile, image, sigma, mask)
    given = laid_out(image, sigma, mask, channel_axis, spatial_dims, frame_axis)
    if strength is not None:
        strength = checked_sigma(strength, "strength").astype(given.dtype)
        if strength.ndim:
            raise ValueError("strength is one number; for a level per item or pixel, pass sigma")
    method, noise = read_once(method), noise_model(noise)
    if isinstance(noise, Auto) and given.sigma is not None:
        noise = Gaussian()
    # A traced image has to be measured within its program, and each item of a batch in its turn.
    if isinstance(noise, Estimating) and given.count == 1 and not is_staged(given):
        noise = noise_found_in(noise, given)

    channels, dims = given.layout.channels, len(given.layout.spatial)
    # Plainly white noise cannot need a second model, which is then not loaded.
    is_white = noise == Gaussian() and not given.has_sigma_map

    def job_for(method: Method | None, channels: int) -> Job:
        stand_in = None if is_white else for_uneven_noise(method, channels, dims, noise)
        model = for_data(method, channels, dims)
        return Job(model=model, noise=minding_mosaics(noise), for_uneven_noise=stand_in)

    job = dataclasses.replace(job_for(method, channels), strength=strength, tile=tile)
    single, vectors = for_one_channel(method), _checked_basis(basis, given)
    if for_data(single, 1, dims).tile_footprint(dims).channels > 1:
        if not isinstance(basis, str) or basis == "apart":
            raise ValueError(
                "this model is for colour; leave out basis, or load it with channels=1"
            )
    elif vectors is not None or (basis == "auto" and channels > 1 and given.complex is None):
        job = dataclasses.replace(job, for_components=job_for(single, 1), basis=vectors)
    return Decision(given, job, noise, frame_axis)


def _checked_basis(basis: str | ArrayLike, given: Input) -> np.ndarray | None:
    """The rows of a basis that is neither found in the data nor the runtime's own."""
    channels = given.layout.channels
    if isinstance(basis, str):
        check_choice("basis", basis, ("auto", "apart", "colour"))
        if basis == "colour" and channels != 3:
            raise ValueError(
                f"basis='colour' is for three channels, not {channels}; check channel_axis"
            )
        return np.eye(3, dtype=given.dtype) if basis == "apart" and channels == 3 else None
    if given.complex is not None:
        raise ValueError("a complex image's channels are denoised apart; leave out basis")
    vectors = np.asarray(as_array(basis, "basis"), given.dtype)
    fits = vectors.ndim == 2 and vectors.shape[1] == channels
    if not (fits and np.allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-3)):
        raise ValueError(
            f"basis must have orthonormal rows of {channels} numbers, and has the shape "
            f"{vectors.shape}; for spectra in its rows, pass numpy.linalg.qr(basis.T)[0].T"
        )
    return vectors


def laid_out(
    image: ArrayLike,
    sigma: ArrayLike | None,
    mask: ArrayLike | None,
    channel_axis: int | None,
    spatial_dims: int | None,
    frame_axis: int | None,
) -> Input:
    axes = {"channel_axis": channel_axis, "spatial_dims": spatial_dims}
    if frame_axis is None:
        return Input.of(image, sigma, mask=mask, **axes)  # type: ignore[arg-type]
    return Input.of_frames(image, sigma, mask=mask, frame_axis=frame_axis, **axes)

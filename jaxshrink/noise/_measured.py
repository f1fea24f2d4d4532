"""Noise that is estimated from the image itself."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import blend, constant, is_traced, namespace, ramp, ratio
from jaxshrink.noise import _display
from jaxshrink.noise._camera import photographed
from jaxshrink.noise._correlated import noise_with_correlation
from jaxshrink.noise._defects import Defects
from jaxshrink.noise._measuring import measure
from jaxshrink.noise._models import Gaussian, with_mean_of
from jaxshrink.noise._mosaic import either_way, mosaic_share, sorted_by_filter, unsorted
from jaxshrink.noise._profile import Profile, along_curve
from jaxshrink.noise._protocol import Description, FullDescription, NoiseModel, as_floats
from jaxshrink.noise._stored import upgraded
from jaxshrink.noise.estimation import Networks, from_differences, informative_patches
from jaxshrink.transforms import dct_matrix

_NO_DEFECTS = Defects()
# Pairs of consecutive frames, each a (channels, *spatial) image and its valid pixels.
Pairs = Sequence[Sequence[tuple[Any, Any]]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measured(NoiseModel):
    """What `estimate_noise` found. Print it, `plot` it, or pass it as `noise=` for other frames.

    If you pass a σ to `denoise` as well, that σ replaces the overall level that was found.
    """

    _white_sigma: Any  # one number for grey or colour, and otherwise one for each channel
    _white: Any  # from 0 to 1: how far that σ says all there is to say, in place of the profile
    _profile: Profile | None
    _mosaic: Any
    _defects: Defects = _NO_DEFECTS
    _margin: Any = 1  # a factor on the profile's σ, for removing it
    _declined: dict[str, Any] | None = None

    @property
    def sigma(self) -> Any:
        """The standard deviation over the whole image, in its units."""
        white = _overall(self._white_sigma)
        return (
            white
            if self._profile is None
            else blend(_overall(self._profile.sigma), white, self._white)
        )

    @property
    def kind(self) -> str:
        """A few words on the noise, such as "white" or "correlated, varying with brightness"."""
        if float(self.sigma) == 0:
            return "absent"
        defects, levels = jax.device_get((self._defects, self._white_sigma))
        return _display.kind(self._shown, levels, bool(self._mosaic), defects)

    @property
    def declined(self) -> tuple[str, ...]:
        """What was found, but is kept since it may be the scene's. `noise="bold"` removes it."""
        return tuple(name for name, share in sorted((self._declined or {}).items()) if share > 0.5)

    def plot(self, *, ax: Any = None) -> Any:
        """A matplotlib figure of the level by frequency and by brightness. `ax` takes two axes."""
        return _display.figure(self._shown, float(self.sigma), self.kind, ax)

    def __str__(self) -> str:
        return _display.text(self._shown, float(self.sigma), self.kind, self.declined)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Measured(...)"
        return f"Measured({self.kind}, sigma {float(self.sigma):.4g}, {self._digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measured) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(upgraded(fields))

    @property
    def _shown(self) -> Profile | None:
        return None if self._white > 0.5 else jax.device_get(self._profile)

    @property
    def _digest(self) -> str:
        leaves = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self)]
        return hashlib.sha256(b"".join(leaves)).hexdigest()[:12]

    def corrupt(self, key: Array, clean: Any, sigma: Any = None) -> Array:
        clean = as_floats(clean)
        white = Gaussian().corrupt(key, clean, self._white_level(sigma))
        if self._profile is None:
            return white
        image = jnp.moveaxis(clean.reshape(*clean.shape[: self._profile.dims], -1), -1, 0)
        profile, image = self._profile_for(image), sorted_by_filter(image, self._mosaic)
        noise = noise_with_correlation(key, profile.correlation(), image)
        if len(image) == 3:
            noise = jnp.einsum("kc,k...->c...", dct_matrix(3), noise, precision="highest")
        knots, sigma_curve, bias = profile.curves
        noise = noise * along_curve(knots, sigma_curve, image) + along_curve(knots, bias, image)
        noisy = image + self._factor(sigma) * profile.by_place(image.shape[1:]) * noise
        noisy = jnp.moveaxis(sorted_by_filter(noisy, self._mosaic, undo=True), 0, -1)
        return jnp.where(self._white > 0.5, white, noisy.reshape(clean.shape).astype(clean.dtype))

    def describe(self, image: Any, sigma: Any = None, valid: Any = None) -> FullDescription:
        factor, overall = self._factor(sigma), self.sigma if sigma is None else sigma
        white_sigma = self._white_level(sigma)
        if np.ndim(self._white_sigma):
            if len(self._white_sigma) != len(image):
                raise ValueError(
                    f"this noise was measured on {len(self._white_sigma)} channels, and the data "
                    f"has {len(image)}; check channel_axis, or estimate anew"
                )
            white_sigma = self._factor(sigma) * self._white_sigma.reshape(
                -1, *[1] * (image.ndim - 1)
            )
        if self._profile is None:
            return FullDescription(image, white_sigma, parameters={"sigma": overall})
        profile, image = self._profile_for(image), sorted_by_filter(image, self._mosaic)
        described = FullDescription(
            self._defects.removed_from(image), white_sigma, parameters={"sigma": overall}
        )
        if not (namespace(self._white) is np and self._white == 1):
            removed = profile.to_remove()
            coarseness = ratio(profile.single_sigma(), removed.sigma) + (removed.sigma == 0)
            described = described.replace(
                sigma=factor * self._margin * removed.by_place(image.shape[1:]),
                correlation=removed.correlation(),
                curves=removed.curves._replace(bias=removed.curves.bias / self._margin),
                coarseness=coarseness.reshape(-1, *[1] * profile.dims),
                white_sigma=white_sigma,
                white=self._white,
            )
            described = described.then(self._total_keeper(described.image, valid))
        return unsorted(described.then(self._defects.blank_keeper(image)), valid, self._mosaic)

    def _total_keeper(self, image: Any, valid: Any) -> Callable[[Any], Any] | None:
        """A denoiser loses some of the total of very skewed counts. This scales it back up."""
        assert self._profile is not None
        low, bias = self._profile.curves.knots.min(), self._profile.curves.bias
        share = ramp(self._margin, 1, 1.05) * ramp(abs(bias).max(), 0.02, 0)
        if namespace(share) is np and not share:
            return None
        valid = sorted_by_filter(valid, self._mosaic)
        return lambda x: blend(x, low + with_mean_of(image - low, x - low, valid), share)

    def _white_level(self, sigma: Any) -> Any:
        if sigma is None or np.ndim(self._white_sigma):
            return self._factor(sigma) * self._white_sigma
        return namespace(self, sigma).where(
            self._white == 1, sigma, self._factor(sigma) * self._white_sigma
        )

    def _factor(self, sigma: Any) -> Any:
        return 1 if sigma is None else sigma / namespace(self).where(self.sigma > 0, self.sigma, 1)

    def _profile_for(self, image: Any) -> Profile:
        """That of a signal or a volume with one channel holds for each of several."""
        profile = self._profile
        assert profile is not None
        channels = len(profile.sigma)
        if image.ndim - 1 != profile.dims or channels not in (len(image), int(profile.dims != 2)):
            raise ValueError(
                f"this noise was measured on {profile.dims}-D data with {channels} channels, and "
                f"this is {image.ndim - 1}-D with {len(image)}; check channel_axis and "
                "spatial_dims, or estimate anew"
            )
        return jax.tree.map(lambda x: x.repeat(len(image) // channels, 0), profile)


def _overall(sigmas: Any) -> Any:
    """The root mean square over the channels that have noise."""
    if not np.ndim(sigmas):
        return sigmas
    xp = namespace(sigmas)
    mean_square = ratio(xp.sum(ratio(sigmas, sigmas.max()) ** 2), xp.sign(sigmas).sum())
    return sigmas.max() * xp.sqrt(mean_square + 1e-30)


def profile_of(measured: Measured) -> Profile | None:
    return measured._profile


def without_unused(measured: Measured) -> Measured:
    """Any noise without the defects that it has not, and plain white noise without its profile."""
    is_plain = measured._white == 1 and not measured._mosaic and measured._defects.are_absent
    profile = None if is_plain else measured._profile
    defects = measured._defects.without_unused()
    return dataclasses.replace(measured, _defects=defects, _profile=profile)


def for_part(measured: Measured, spans: Sequence[tuple[float, float]]) -> Measured:
    """The noise of a part of the image. Each axis has its first and last place, from 0 to 1."""
    if (profile := measured._profile) is None:
        return measured
    field = profile.on_grid([np.linspace(*span, 33) for span in spans])
    return dataclasses.replace(measured, _profile=profile._replace(field=field))


def white_share(measured: Measured) -> Any:
    return measured._white


@dataclasses.dataclass(frozen=True)
class Estimating(NoiseModel):
    """A model that measures each image's noise. `pretrained` gives it the networks' weights."""

    _networks: Networks | None = dataclasses.field(
        default=None, repr=False, compare=False, kw_only=True
    )
    _is_bold: ClassVar[bool] = True  # whether every proposal is taken without a check

    def measure(self, image: Any, valid: Any, mosaic: Any = None) -> Measured:
        """The noise of one (channels, *spatial) image."""
        if self._networks is None:
            raise ValueError("this model has no weights; pass it as noise= to denoise or fit")
        mosaic = mosaic_share(image) > 0.5 if mosaic is None else mosaic
        return Measured(*measure(self._networks, image, valid, mosaic, np.float32(self._is_bold)))

    def describe(self, image: Any, sigma: Any = None, valid: Any = None) -> Description:
        return either_way(
            image, lambda mosaic: self.measure(image, valid, mosaic).describe(image, sigma, valid)
        )

    def measure_frames(self, pairs: Pairs) -> Measured:
        """What one frame shows, with the spectrum of the frames' differences."""
        single = self.measure(*pairs[len(pairs) // 2][0])
        if single._profile is None:
            return single

        def patches(image: Any, valid: Any) -> Any:
            image, valid = (sorted_by_filter(x, single._mosaic) for x in (constant(image), valid))
            return informative_patches(single._defects.removed_from(image), valid)[0]

        found = from_differences(single._profile, [(patches(*a), patches(*b)) for a, b in pairs])
        both = dataclasses.replace(
            single, _white_sigma=found.white_sigma, _white=found.white, _profile=found.profile
        )
        blended = blend(single, both, found.trust * (single.sigma > 0))
        return dataclasses.replace(blended, _mosaic=single._mosaic)


@dataclasses.dataclass(frozen=True)
class Auto(Estimating):
    """White Gaussian noise if σ is given, and otherwise what the image surely shows."""

    _is_bold = False

    def corrupt(self, key: Array, clean: Any, sigma: Any = None) -> Array:
        return Gaussian().corrupt(key, clean, sigma)

    def describe(self, image: Any, sigma: Any = None, valid: Any = None) -> Description:
        describe = super().describe if sigma is None else Gaussian().describe
        return describe(image, sigma, valid)


@dataclasses.dataclass(frozen=True)
class Bold(Auto):
    """As `Auto`, with all that was found: also what may as well be the scene's."""

    _is_bold = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class Camera(Estimating):
    """The noise of a developed photograph, from a camera that the key draws at random.

    Shot and read noise arise behind a Bayer filter, and pass through demosaicing, white balance, a
    colour matrix and the sRGB curve. Some cameras then smooth, sharpen and compress. σ is the
    standard deviation before compression and clipping. The spectrum and the dependence on
    brightness are estimated when the noise is removed.

    Args:
        white: the images' greatest value. Results are clipped to lie from 0 to it.

    Examples:
        >>> noisy = js.noise.Camera().corrupt(jax.random.key(0), jnp.full((64, 64, 3), 120.0), 10.0)
        >>> bool(8 < noisy.std() < 11)
        True
    """

    white: float = 255.0
    _is_additive = False

    def __post_init__(self) -> None:
        if not 0 < self.white < np.inf:
            raise ValueError(f"white must be positive, such as 255 or 1, not {self.white}")

    def corrupt(self, key: Array, clean: Any, sigma: Any = None) -> Array:
        clean = as_floats(clean)
        if sigma is None or clean.ndim < 2 or clean.shape[2:] not in [(), (1,), (3,)]:
            raise ValueError(
                f"a camera takes a σ and one grey or RGB image, not the shape {clean.shape} with "
                f"σ = {sigma}; put the channels last"
            )
        image = jnp.moveaxis(jnp.atleast_3d(clean), -1, 0) / self.white
        colour = jnp.broadcast_to(image, (3, *image.shape[1:]))
        noise = photographed(key, colour, sigma / self.white) - colour
        if len(image) == 1:  # The mean of the colours is less noisy than each of them.
            grey = noise.mean(0, keepdims=True)
            noise = grey * jnp.sqrt(jnp.mean(noise**2) / jnp.maximum(jnp.mean(grey**2), 1e-20))
            noise = jnp.clip(noise, -jnp.maximum(image, 0), jnp.maximum(1 - image, 0))
        return clean + self.white * jnp.moveaxis(noise, 0, -1).reshape(clean.shape)

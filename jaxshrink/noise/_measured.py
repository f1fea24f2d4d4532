"""Noise that is estimated from the image itself."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import is_traced, namespace
from jaxshrink.noise import _display
from jaxshrink.noise._camera import photographed
from jaxshrink.noise._correlated import filtered_noise
from jaxshrink.noise._models import Description, Gaussian, NoiseModel
from jaxshrink.noise._profile import Profile, along_curve
from jaxshrink.noise.estimation import Networks, estimate_profile, sorted_by_filter
from jaxshrink.transforms import dct_matrix


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measured(NoiseModel):
    """What `estimate_noise` found. Print it, `plot` it, or pass it as `noise=` for other frames.

    A σ that is given with it replaces its overall level.
    """

    _white_sigma: Any
    _white: Any  # whether the noise is white, and the profile is not needed
    _profile: Profile | None
    _mosaic: Any

    @property
    def sigma(self) -> Any:
        """The standard deviation over the whole image, in its units."""
        if self._profile is None:
            return self._white_sigma
        xp, sigmas = namespace(self), self._profile.sigma
        largest = xp.maximum(sigmas.max(), 1e-30)
        mean_square = xp.sum((sigmas / largest) ** 2) / xp.maximum((sigmas > 0).sum(), 1)
        return xp.where(self._white, self._white_sigma, largest * xp.sqrt(mean_square))

    @property
    def kind(self) -> str:
        """A few words on the noise, such as "white" or "correlated, varying with brightness"."""
        return _display.kind(self._shown, bool(self._mosaic))

    def plot(self) -> Any:
        """A matplotlib figure of the level by frequency and by brightness."""
        return _display.figure(self._shown, float(self.sigma), self.kind)

    def __str__(self) -> str:
        return _display.text(self._shown, float(self.sigma), self.kind)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Measured(...)"
        return f"Measured({self.kind}, sigma {float(self.sigma):.4g}, {self._digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measured) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @property
    def _shown(self) -> Profile | None:
        return None if self._white else jax.device_get(self._profile)

    @property
    def _digest(self) -> str:
        leaves = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self)]
        return hashlib.sha256(b"".join(leaves)).hexdigest()[:12]

    def _factor(self, sigma: Any) -> Any:
        if sigma is None:
            return 1
        return sigma / namespace(self).where(self.sigma > 0, self.sigma, 1)

    def _corrupt(self, key: Array, clean: Array, sigma: Any) -> Array:
        white = Gaussian().corrupt(key, clean, self.sigma if sigma is None else sigma)
        if (profile := self._profile) is None:
            return white
        image = jnp.moveaxis(jnp.atleast_3d(clean), -1, 0)
        self._check_fits(image)
        image = sorted_by_filter(image, self._mosaic)
        keys, kernels = jax.random.split(key, len(image)), jnp.asarray(profile.kernels, clean.dtype)
        noise = jax.vmap(filtered_noise, (0, 0, None))(keys, kernels, image.shape[1:])
        if len(image) == 3:
            noise = jnp.einsum("kc,kyx->cyx", dct_matrix(3), noise, precision="highest")
        knots, sigma_curve, bias = profile.curves
        noise = noise * along_curve(knots, sigma_curve, image) + along_curve(knots, bias, image)
        noisy = image + self._factor(sigma) * profile.sigma[:, None, None] * noise
        noisy = jnp.moveaxis(sorted_by_filter(noisy, self._mosaic, undo=True), 0, -1)
        return jnp.where(self._white, white, noisy.reshape(clean.shape).astype(clean.dtype))

    def _describe(self, image: Any, sigma: Any, valid: Any) -> Description:
        parameters = {"sigma": self.sigma if sigma is None else sigma}
        if (profile := self._profile) is None:
            return Description(image, parameters["sigma"], parameters)
        self._check_fits(image)
        xp, factor, invert = namespace(self, sigma), self._factor(sigma), None
        if len(image) == 1 and (xp is jnp or self._mosaic):
            image = sorted_by_filter(image, self._mosaic)
            valid = None if valid is None else sorted_by_filter(valid, self._mosaic)

            def invert(estimate: Any) -> Any:
                return sorted_by_filter(estimate, self._mosaic, undo=True)

        if xp is np and self._white:
            return Description(image, parameters["sigma"], parameters, invert, valid=valid)
        single = factor * profile.single_sigma()[:, None, None]
        profile = profile.to_remove()
        return Description(
            image,
            factor * profile.sigma[:, None, None],
            parameters,
            invert,
            correlation=profile.correlation(),
            curves=profile.curves,
            white_sigma=xp.where(self._white, parameters["sigma"], single),
            white=self._white,
            valid=valid,
        )

    def _check_fits(self, image: Any) -> None:
        channels = 0 if self._profile is None else len(self._profile.sigma)
        if image.ndim != 3 or len(image) != channels:
            raise ValueError(
                f"this noise was measured on a 2-D image with {channels} channels, and the data "
                f"is {image.ndim - 1}-D with {len(image)}; check channel_axis, or estimate anew"
            )


def profile_of(measured: Measured) -> Profile | None:
    return measured._profile


@dataclasses.dataclass(frozen=True)
class Estimating(NoiseModel):
    """A model that measures each image's noise. `pretrained` gives it the networks' weights."""

    _networks: Networks | None = dataclasses.field(
        default=None, repr=False, compare=False, kw_only=True
    )

    def measure(self, image: Any, valid: Any) -> Measured:
        """The noise of one (channels, *spatial) image."""
        return Measured(*estimate_profile(self._networks, image, valid))


@dataclasses.dataclass(frozen=True)
class Auto(Estimating):
    """White Gaussian noise if σ is given, and otherwise whatever the image shows."""

    def _corrupt(self, key: Array, clean: Array, sigma: Any) -> Array:
        return Gaussian().corrupt(key, clean, sigma)

    def _describe(self, image: Any, sigma: Any, valid: Any) -> Description:
        model = self.measure(image, valid) if sigma is None else Gaussian()
        return model._describe(image, sigma, valid)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Camera(Estimating):
    """The noise of a developed photograph, from a camera that the key draws at random.

    Shot and read noise arise behind a Bayer filter, and pass through demosaicing, white balance,
    a colour matrix and the sRGB curve. Some cameras then smooth, sharpen and compress. σ is the
    standard deviation before compression and before clipping to the range from 0 to `white`.
    The spectrum and the dependence on brightness are estimated when the noise is removed.

    >>> noisy = Camera().corrupt(jax.random.key(0), jnp.full((64, 64, 3), 120.0), 10.0)
    >>> bool(8 < noisy.std() < 11)
    True
    """

    white: float = 255.0

    def __post_init__(self) -> None:
        if not 0 < self.white < np.inf:
            raise ValueError(f"white must be positive, such as 255 or 1, not {self.white}")

    def _corrupt(self, key: Array, clean: Array, sigma: Any) -> Array:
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

    def _describe(self, image: Any, sigma: Any, valid: Any) -> Description:
        return self.measure(image, valid)._describe(image, sigma, valid)

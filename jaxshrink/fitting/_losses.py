"""The loss of one example: its distance from the clean image, or an estimate of that."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import AnyArray, along, displayed, materialise, single_precision, squared
from jaxshrink._checks import check_choice
from jaxshrink.decision import Alike
from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._examples import SSIM_WINDOW, Example, Examples, can_be_padded
from jaxshrink.fitting._images import with_callers_axes
from jaxshrink.fitting._stale import revision_of
from jaxshrink.noise import Auto, Gaussian, NoiseModel
from jaxshrink.runtime import Input, denoise_batch, tuned_jit

LOSSES = ("mse", "l1", "ssim")
_NUDGE = 0.05  # the step of a finite difference, in units of σ


class Loss(Protocol):
    """Hashable, so that equal losses share compiled code."""

    @property
    def allows_padding(self) -> bool: ...

    def __call__(self, model: Denoiser, example: Example) -> Array: ...


def denoised(model: Denoiser, noise: NoiseModel, alike: Alike, example: Example) -> Array:
    noisy = example.noisy(noise)
    given = Input.of(noisy, example.sigma, channel_axis=-1, spatial_dims=noisy.ndim - 1)
    return denoise_batch(alike.job(model, example.noise or noise, example.true_size), given)


def squared_error(restored: Array, example: Example) -> Array:
    return jnp.mean(squared(restored - example.image), where=example.inside())


def similarity(restored: Array, example: Example, data_range: float) -> Array:
    ours, clean = (jnp.moveaxis(x, -1, 0) for x in (restored, example.image))
    windows = jnp.moveaxis(ssim_map(ours, clean, data_range, clean.ndim - 1), 0, -1)
    return jnp.mean(windows, where=example.inside(less=SSIM_WINDOW - 1))


def ssim_map(a: Array, b: Array, data_range: float, dims: int) -> Array:
    """The similarity of each window that lies within the last `dims` axes. Phases do not count."""
    a, b = displayed(a), displayed(b)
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


@dataclasses.dataclass(frozen=True)
class Supervised:
    """One of `LOSSES`, or the user's function of the restored and the clean image.

    `balanced` turns "mse" into √(error / σ), so that no noise level or texture dominates a batch.
    """

    noise: NoiseModel
    alike: Alike
    measure: str | Callable[[Array, Array], Array] = "mse"
    channel_axis: int | None = None  # for the user's function
    data_range: float | None = None  # for "ssim"
    balanced: bool = False
    revision: str = ""  # of the user's function, so that a changed one is compiled anew

    @property
    def allows_padding(self) -> bool:
        # The user's function would take the padding for a part of the image.
        return self.measure in LOSSES and can_be_padded(self.noise, self.alike)

    def __call__(self, model: Denoiser, example: Example) -> Array:
        restored = denoised(model, self.noise, self.alike, example)
        if callable(self.measure):
            return _users_loss(self.measure, self.channel_axis, restored, example.image)
        if self.measure == "l1":
            return jnp.mean(abs(restored - example.image), where=example.inside())
        if self.measure == "ssim":
            return 1 - similarity(restored, example, self.data_range or 1.0)
        error, sigma = squared_error(restored, example), example.sigma
        sigma = 1.0 if sigma is None else sigma
        return jnp.sqrt(error / sigma + 1e-8 * sigma) if self.balanced else error


def supervised(examples: Examples, loss: Any = "mse", data_range: Any = None) -> Supervised:
    """The caller's loss, checked."""
    # Examples whose noise was found out carry it themselves, unless it is white.
    noise = Gaussian() if isinstance(examples.noise, Auto) else examples.noise
    images, alike = examples.images, examples.alike
    if loss == "ssim":
        return Supervised(noise, alike, loss, data_range=images.data_range(data_range))
    if data_range is not None:
        raise ValueError("data_range is for the loss 'ssim'; leave it out")
    if not callable(loss):
        check_choice("loss", loss, LOSSES)
        return Supervised(noise, alike, loss)
    if type(loss).__hash__ is None:  # Compiled code is looked up by the loss.
        loss = functools.partial(loss)
    image = jax.ShapeDtypeStruct(images[0].shape, single_precision(images[0]))
    revision = revision_of(functools.partial(_users_loss, loss, images.channel_axis), image, image)
    return Supervised(noise, alike, loss, images.channel_axis, revision=revision)


def _users_loss(loss: Callable[..., Array], channel_axis: int | None, *pair: Array) -> Array:
    try:
        return jnp.mean(loss(*(with_callers_axes(x, channel_axis) for x in pair)))
    except TypeError as error:  # JAX's errors about tracers are of this type too.
        cause = str(error).partition("\n")[0]
        raise TypeError(
            f"the loss failed ({cause}); write it as loss(restored, clean) with jax.numpy, and "
            "return a number or an array"
        ) from error


@dataclasses.dataclass(frozen=True)
class SteinRisk:
    """|f(y) - y|² + 2 tr(Σ J) - tr Σ, for noise of covariance Σ and the denoiser's Jacobian J.

    This is Stein's unbiased estimate of the squared error. It needs no clean image, and in its
    place an example holds the weight of each pixel.

    The trace comes from one random probe with that covariance. The probe is a finite difference,
    because the exact derivative of a rule with kinks is constant in the kinks' positions and
    could not move them (Ramani, Blu and Unser, 2008).

    With `factors`, there is one estimate for each, as if the noise were that many times as strong.
    """

    alike: Alike
    factors: float | tuple[float, ...] = 1.0
    allows_padding = False

    def __call__(self, model: Denoiser, example: Example) -> Array:
        y, weight, key = example.capture, example.image.real, example.noise_key()
        if example.noise is None:
            probe = example.sigma * _signs(key, y)
        else:
            probe = example.noise.corrupt(key, y) - y
        both = jnp.stack([y, y + _NUDGE * probe])
        given = Input.of(both, example.sigma, channel_axis=-1, spatial_dims=y.ndim - 1)
        f, nudged = denoise_batch(self.alike.job(model, example.noise or Gaussian()), given)
        divergence = (probe.conj() * (nudged - f)).real / _NUDGE
        noise_terms = jnp.mean(weight * (2 * divergence - squared(probe)))
        return jnp.mean(weight * squared(f - y)) + jnp.square(jnp.array(self.factors)) * noise_terms


def _signs(key: Array, like: Array) -> Array:
    if jnp.iscomplexobj(like):
        return jax.lax.complex(*jax.random.rademacher(key, (2, *like.shape), like.real.dtype))
    return jax.random.rademacher(key, like.shape, like.dtype)


def has_jumps(model: Denoiser, dims: int) -> bool:
    """Whether the output jumps with the input, which Stein's lemma does not allow.

    A jump shows in a finite difference but not in the derivative.
    """
    rng, channels = np.random.default_rng(0), model.tile_footprint(dims).channels
    # Noise whose level rises across the image, so that any sensible threshold is crossed often.
    side = round(4096 ** (1 / dims))
    y = rng.normal(size=(*[side] * dims, channels)) * np.geomspace(0.5, 8, side)[:, None]
    return abs(float(_missed_divergence(model, y, rng.choice([-1.0, 1.0], y.shape)))) > 0.02


@tuned_jit()
def _missed_divergence(model: Denoiser, y: AnyArray, probe: AnyArray) -> Array:
    def denoise(y: Array) -> Array:
        return model(y, 1.0, channel_axis=-1, spatial_dims=y.ndim - 1)

    def at(step: Array) -> tuple[Array, Array]:
        return jax.jvp(denoise, (y + step * probe,), (probe,))

    values, derivatives = jax.lax.map(at, jnp.array([-_NUDGE, _NUDGE]))
    return jnp.mean(probe * ((values[1] - values[0]) / (2 * _NUDGE) - derivatives.mean(0)))

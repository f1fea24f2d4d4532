"""Plug-and-play restoration: fitting the data and denoising, in turns.

The constants are chosen on BSDS500's validation images and on random phantoms. All is in units in
which the operator's norm and the largest observed value are 1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import is_staged, ratio, safe_sqrt, squared
from jaxshrink.inverse._linear import Linear, white_noise

# The denoiser's σ falls from a multiple of the image's contrast to at most one of the noise's.
_FIRST_SIGMA, _LAST_SIGMA = 1.5, 4.0
# As shares of the contrast. Below the second, a step moves the image little, so few are taken.
_LEAST_NOISE, _TURNING_SIGMA = 0.002, 0.02
_PRIOR_WEIGHT, _SMOOTHNESS = 0.52, 0.02
CLOSE_FIT = 0.004  # a smoothness so weak that the residual shows little of the scene
# The share of what a step removed that the next one is told of. 0 is half-quadratic splitting,
# which converges slowly, and 1 the alternating direction method of multipliers, which oscillates.
_MEMORY = 0.75
# `prior(image, sigma, step)`
Prior = Callable[[Array, Array, Array], Array]


class Problem(NamedTuple):
    operator: Linear
    y: Array  # 0 where nothing is measured
    measured: Array
    noise: Array  # the level of the noise in `y`

    def misfit(self, image: Array) -> Array:
        """The level of noise that would explain the difference from the data."""
        count = self.measured.sum() * (1 + jnp.iscomplexobj(self.y))
        return jnp.sqrt(jnp.sum(squared(self.operator(image) - self.y)) / count + 1e-30)


class Schedule(NamedTuple):
    """For each step."""

    number: Array
    sigma: Array
    weight: Array  # of the current image, against the data
    share: Array  # of its image in the result


class _State(NamedTuple):
    image: Array
    removed: Array  # over σ²
    mean: Array


def roughness(x: Array, space: tuple[int, ...]) -> Array:
    return jnp.stack([jnp.sum(squared(jnp.diff(x, axis=axis))) for axis in space]).sum()


def smoothest(
    problem: Problem, guess: Array, space: tuple[int, ...], weight: float = _SMOOTHNESS
) -> Array:
    """The guess, plus the smoothest change that about fits the data. It fills any gaps."""
    # Conjugate gradients would take long to carry the mean brightness into a wide gap.
    operator, y = problem.operator, problem.y
    of_ones = operator(jnp.ones_like(guess))
    mean = operator.adjoint(y - operator(guess)).sum() / (squared(of_ones).sum() + 1e-6 * y.size)
    slope = jax.grad(functools.partial(roughness, space=space))
    return operator.nearest(y, guess + mean, lambda x: weight * slope(x).conj() / 2, steps=80)


def noise_in_residual(problem: Problem, first: Array, space: tuple[int, ...]) -> Array:
    """At least the noise's level: what no smooth image explains, over that of white noise."""
    noise = problem.measured * white_noise(problem.y.shape, problem.y.dtype)

    def typical(y: Array) -> Array:
        fitted = smoothest(problem._replace(y=y), 0 * first, space, CLOSE_FIT)
        residual = problem.operator(fitted) - y
        return jnp.nanmedian(jnp.where(problem.measured, abs(residual), jnp.nan))

    of_data, of_noise = jax.lax.map(typical, jnp.stack([problem.y, noise]))
    return ratio(of_data, of_noise)


def schedule_for(problem: Problem, first: Array, space: tuple[int, ...], steps: int) -> Schedule:
    contrast = safe_sqrt(jnp.mean(squared(first - first.mean(space, keepdims=True)))) + 1e-6
    noise = jnp.maximum(problem.noise, _LEAST_NOISE * contrast)
    # A blur's data step amplifies the noise, and so needs stronger denoising than a mask's.
    probe = jnp.asarray(white_noise(problem.y.shape, problem.y.dtype))
    last_weight = _PRIOR_WEIGHT / _LAST_SIGMA**2
    passed = problem.operator.nearest(probe, 0 * first, lambda x: last_weight * x)
    # That is its gain in power, over those components that the data determines.
    amplified = ratio(squared(passed).sum(), (probe.conj() * problem.operator(passed)).real.sum())
    last = jnp.clip(amplified, 1, _LAST_SIGMA) * noise
    # The last sixth of the steps stays near that σ. The mean of their images is better than each.
    turn = jnp.maximum(last, _TURNING_SIGMA * contrast)
    levels = jnp.stack([last, turn, jnp.maximum(_FIRST_SIGMA * contrast, turn)])
    to_go, places = jnp.arange(steps)[::-1], jnp.array([0, steps // 6, max(steps - 1, 1)])
    sigma = jnp.exp(jnp.interp(to_go, places, jnp.log(levels))).astype(last.dtype)
    share = (last / sigma) ** 4
    weight = _PRIOR_WEIGHT * (noise / sigma) ** 2
    return Schedule(jnp.arange(steps), sigma, weight, share / share.sum())


def solve(
    problem: Problem, first: Array, schedule: Schedule, prior: Prior, keeps_images: bool
) -> tuple[Array, Array | None]:
    """The mean of the last steps' images, and if asked the image of each step."""

    def one_step(state: _State, step: Schedule) -> tuple[_State, Array | None]:
        fitted = _fitted(problem, state, step)
        state = _after(state, fitted, prior(fitted, step.sigma, step.number), step)
        return state, state.image if keeps_images else None

    state = _State(first, 0 * first, 0 * first)
    if is_staged(state):
        # A gradient recomputes each step, and so holds only one at a time.
        state, images = jax.lax.scan(jax.checkpoint(one_step), state, schedule)
        return state.mean, images
    kept: list[Any] = []
    for step in zip(*jax.device_get(schedule), strict=True):
        state, image = one_step(state, Schedule(*step))
        kept.append(image)
    return state.mean, jnp.stack(kept) if keeps_images else None


@jax.jit
def _fitted(problem: Problem, state: _State, step: Schedule) -> Array:
    """The image that fits the data near the current one, as the denoiser is to get it."""
    known = _MEMORY * step.sigma**2 * state.removed
    fitted = problem.operator.nearest(problem.y, state.image - known, lambda x: step.weight * x)
    return jnp.nan_to_num(fitted + known, posinf=0, neginf=0)  # The misfit shows an overflow.


@jax.jit
def _after(state: _State, fitted: Array, denoised: Array, step: Schedule) -> _State:
    return _State(denoised, (fitted - denoised) / step.sigma**2, state.mean + step.share * denoised)


def true_to_the_data(problem: Problem, image: Array) -> Array:
    """Take back the part of the misfit that is more than noise. Without noise, that is all."""
    excess = jnp.maximum(problem.misfit(image) ** 2 - problem.noise**2, 0)
    # That is the image's own error, so this is a Wiener filter of the residual.
    weight = (problem.noise**2 + 1e-3 * excess + 1e-16) / (excess + 1e-3 * problem.noise**2 + 1e-16)
    return problem.operator.nearest(problem.y, image, functools.partial(jnp.multiply, weight))

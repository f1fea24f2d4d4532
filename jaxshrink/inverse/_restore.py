"""`restore`: its checks, its units, and whether its result explains the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxshrink._arrays import displayed, is_traced, safe_sqrt, squared, working_dtype
from jaxshrink._checks import check_count
from jaxshrink._precision import check_precision
from jaxshrink.decision import decide
from jaxshrink.denoisers import Denoiser
from jaxshrink.inverse import _solver
from jaxshrink.inverse._border import without_outside_light
from jaxshrink.inverse._linear import Linear, checked_linear, white_noise
from jaxshrink.inverse._solver import Problem
from jaxshrink.noise import Gaussian
from jaxshrink.operators import Operator
from jaxshrink.pretrained import Method
from jaxshrink.runtime import Input, Layout, as_image, checked_sigma, sigma_of_each, value_range

# A result explains the data if it misses it by at most so many times the noise's level, or by so
# much of the data's own spread. The prior alone leaves half of either.
_MOST_MISFIT, _MOST_OF_SPREAD = 2.0, 0.04
_CAUTIOUS = 1.0  # the weight of smoothness at which a wrong model does no harm


class History(NamedTuple):
    """The course of a call of `restore`, in the caller's units.

    Attributes:
        noise: the level of the noise in the data, as it was given or estimated.
        sigmas: the σ that the prior got in each step.
        misfits: how far each step's image is from the data, as a root mean square.
        images: each step's image.
    """

    noise: Float[Array, ""]
    sigmas: Float[Array, " steps"]
    misfits: Float[Array, " steps"]
    images: Array


def restore(
    observed: ArrayLike,
    forward: Callable[[Array], Array],
    sigma: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    method: Method | Callable[[Array, Array], Array] | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    steps: int = 24,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    history: bool = False,
) -> Any:
    """Recover an image x from `observed` = forward(x) + white Gaussian noise.

    Each step fits the data by least squares near the current image, and then denoises, at a level
    that falls from step to step. `jit`, `vmap` and `grad` apply, also to `forward`'s arrays.

    Args:
        observed: a real or complex array of the shape that `forward` returns.
        forward: one of `jaxshrink.operators`, or any linear JAX function.
        sigma: the noise's level in `observed`, of each part if that is complex. It may be 0. None
            estimates it.
        start: a first guess, which may be zeros. It gives the image's shape, and says whether that
            is complex. An operator brings its own. For another function the image is by default
            real, and of `observed`'s shape.
        method: the prior: a method as in `denoise`, or any JAX function `(image, sigma)`.
        bounds: the least and the greatest value that the image can have, each of which may be None.
        steps: how many times to denoise.
        channel_axis: the image's axis of colour.
        spatial_dims: as in `denoise`.
        history: return the image and a `History`.

    Raises:
        ValueError: if no plausible image explains the data. Under `jit` and `grad`, which cannot
            raise, the result is then a smooth least-squares fit.

    Examples:
        >>> x = jnp.ones((16, 16)).cumsum(1)
        >>> halve = js.operators.Downsample(2)
        >>> bool(abs(js.restore(halve(x), halve, 0.0, method="garrote") - x).mean() < 0.5)
        True

    References:
        Zhang and others, *Plug-and-play image restoration with deep denoiser prior*, 2022.
        <https://doi.org/10.1109/TPAMI.2021.3088914>
    """
    check_count("steps", steps)
    if not callable(forward):
        raise TypeError("forward must be a function of the image, such as lambda x: mask * x")
    y, level = _checked_data(observed, sigma)
    visible = forward._visible if isinstance(forward, Operator) and start is None else lambda x: x
    if start is None:
        start = forward.start(y) if isinstance(forward, Operator) else jnp.zeros_like(y.real)
    guess = as_image(start, "start")
    value_range(displayed(guess))
    guess = jnp.asarray(guess, np.promote_types(working_dtype(guess.dtype), y.real.dtype))
    layout = Layout.of(guess.shape, channel_axis, spatial_dims)
    operator = checked_linear(forward, jax.ShapeDtypeStruct(guess.shape, guess.dtype), y)
    denoise, clipped = _denoiser(method, guess, layout), _within(bounds, guess)
    problem, first, schedule, scale = _prepared(operator, y, guess, level, layout, steps)
    # Compiled code returns the function of its first call, which may since have changed.
    problem = problem._replace(operator=dataclasses.replace(operator, gain=problem.operator.gain))
    unit = scale / problem.operator.gain

    def prior(x: Array, sigma: Array, step: Array) -> Array:
        return clipped(denoise(unit * x, unit * sigma, step)) / unit

    image, images = _solver.solve(problem, first, schedule, prior, history)
    result, misfit, is_explained = _finished(problem, image, first, layout)
    if not is_traced(misfit) and not is_explained:
        raise ValueError(_unexplained(float(scale * misfit), float(scale * problem.noise), method))
    result = visible(clipped(unit * result))
    if images is None:
        return result
    misfits, images = jax.lax.map(problem.misfit, images), jax.vmap(visible)(unit * images)
    return result, History(scale * problem.noise, unit * schedule.sigma, scale * misfits, images)


def _checked_data(observed: ArrayLike, sigma: ArrayLike | None) -> tuple[Array, Array | None]:
    y, level = as_image(observed, "observed"), None if sigma is None else checked_sigma(sigma)
    if level is not None and level.ndim:
        raise ValueError("sigma is one number; divide observed and forward by the noise's levels")
    value_range(displayed(y))
    check_precision(y.ravel(), "observed", 1, sigma=None if level is None else level.reshape(1))
    data = jnp.asarray(y.astype(working_dtype(y.dtype)))
    return data, None if level is None else jnp.asarray(level, data.real.dtype)


def _denoiser(method: Any, guess: Array, layout: Layout) -> _solver.Prior:
    if callable(method) and not isinstance(method, Denoiser):
        return lambda x, sigma, step: _checked_like(x, method(x, sigma))
    # What a step removes is no noise that the data shows, so only the layout chooses the model.
    blank, axes = np.broadcast_to(guess.dtype.type(0), guess.shape), _axes(layout)
    model = decide(blank, 1.0, method=method, **axes).model
    # Mirrored in turns, a denoiser's errors do not add up. A signal keeps its direction of time.
    space = layout.axes_of_space if len(layout.spatial) > 1 else ()
    return lambda x, sigma, k: _mirrored(model(_mirrored(x, k, space), sigma, **axes), k, space)


def _axes(layout: Layout) -> dict[str, Any]:
    return {"channel_axis": layout.channel_axis, "spatial_dims": len(layout.spatial)}


@functools.partial(jax.jit, static_argnums=2)
def _mirrored(x: Array, step: Array, axes: tuple[int, ...]) -> Array:
    for bit, axis in enumerate(axes):
        x = jnp.where(step >> bit & 1, jnp.flip(x, axis), x)
    return x


def _checked_like(x: Array, denoised: Any) -> Array:
    if np.shape(denoised) != x.shape:
        raise ValueError(f"the prior made the shape {x.shape} into {np.shape(denoised)}; keep it")
    return jnp.asarray(denoised, x.dtype)


def _within(bounds: Any, image: Array) -> Callable[[Array], Array]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds is the least and the greatest value; pass such as (0, None)")
    low, high = (None if x is None else jnp.asarray(x, image.real.dtype) for x in bounds)
    if low is None and high is None:
        return lambda x: x
    if jnp.iscomplexobj(image):
        raise ValueError("a complex image has no bounds; leave them out, or pass a real start")
    if low is not None and high is not None and not is_traced(low <= high) and (low > high).any():
        raise ValueError("the lower bound is above the upper one; pass bounds=(low, high)")
    return lambda x: jnp.clip(x, low, high)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _prepared(
    operator: Linear, y: Array, guess: Array, level: Array | None, layout: Layout, steps: int
) -> tuple[Problem, Array, _solver.Schedule, Array]:
    """The problem in its own units, a first image, the steps, and the unit of the data."""
    operator, space = operator.normalised(), layout.axes_of_space
    trial = operator(jnp.asarray(white_noise(guess.shape, guess.dtype)))
    y = jnp.where(trial != 0, y, 0).astype(trial.dtype)
    scale = jax.lax.stop_gradient(jnp.where(y.any(), abs(y).max(), 1))
    problem = Problem(operator, y / scale, trial != 0, (0 if level is None else level) / scale)
    if (y.shape, y.dtype) == (guess.shape, guess.dtype) and isinstance(operator.forward, Partial):
        problem = problem._replace(y=without_outside_light(problem, space))
    first = _solver.smoothest(problem, guess * (operator.gain / scale), space)
    if level is None:
        problem = problem._replace(noise=_estimated(problem, first, layout))
    return problem, first, _solver.schedule_for(problem, first, space, steps), scale


def _estimated(problem: Problem, first: Array, layout: Layout) -> Array:
    """Detail can only add to an estimate of the noise, so the lower of two is the better."""
    level = _solver.noise_in_residual(problem, first, layout.axes_of_space)
    if problem.y.ndim == first.ndim and not jnp.iscomplexobj(problem.y):  # It may be a picture.
        given = Input.of(problem.y, mask=problem.measured, **_axes(layout))
        level = jnp.minimum(level, sigma_of_each(Gaussian(), given).mean())
    return jax.lax.stop_gradient(level)


@functools.partial(jax.jit, static_argnums=3)
def _finished(problem: Problem, image: Array, first: Array, layout: Layout) -> tuple[Array, ...]:
    """The result, the misfit of the prior's image, and whether that explains the data."""
    y, measured = problem.y, problem.measured
    spread = safe_sqrt(jnp.mean(squared(y - y.mean(where=measured)), where=measured))
    misfit = problem.misfit(image)
    limit = jnp.maximum(_MOST_MISFIT * problem.noise, _MOST_OF_SPREAD * spread)
    is_explained = misfit <= limit + 1e-4  # A constant image has no spread.
    result = jax.lax.cond(
        is_explained,
        lambda: _solver.true_to_the_data(problem, image),
        lambda: _solver.smoothest(problem, 0 * first, layout.axes_of_space, _CAUTIOUS),
    )
    return result, misfit, is_explained


def _unexplained(misfit: float, noise: float, method: Any) -> str:
    return (
        f"no plausible image explains observed: the best is {misfit:.3g} away, and the noise's "
        f"level is {noise:.3g}. Check forward and its kernel or mask, and pass a complex start "
        "if the image has a phase. "
        + ("The prior may also diverge; try the default. " if method is not None else "")
        + "If forward and bounds are as right as they can be, pass a larger sigma"
    )

"""One piece of an image: into units of its noise, through the denoiser, and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import centred, materialise, namespace, trim
from jaxshrink.noise import Curves, Description, along_curve
from jaxshrink.runtime._colour import from_opponent, opponent_levels, to_opponent
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._devices import map_items
from jaxshrink.runtime._host import to_host
from jaxshrink.runtime._plan import Plan
from jaxshrink.runtime._tile import Tile, Tiled


class Planes(NamedTuple):
    """The (channels, *spatial) arrays that are cut into tiles together."""

    pixels: Any
    sigma: Any = None  # only if it varies from pixel to pixel
    valid: Any = None


class Scale(NamedTuple):
    """What all tiles of an image share."""

    sigma: Any  # of the image or of each channel; for a map, its mean
    centre: Any
    correlation: Any
    curves: Curves | None


class Piece(NamedTuple):
    planes: Planes
    masks: tuple[tuple[Any, Any], ...]  # per axis, what is inside and what is its own


def planes_and_scale(
    model: Tiled, described: Description, bounds: tuple[Any, Any]
) -> tuple[Planes, Scale]:
    image, (low, high) = described.image, bounds
    sigma = namespace(described.sigma).asarray(described.sigma, low.dtype)
    varies = any(n > 1 for n in sigma.shape[1:])
    if described.is_uneven and not model.tile_footprint(image.ndim - 1).uneven_noise:
        raise ValueError(
            f"this method cannot use {'a map of sigma' if varies else 'correlated noise'}; pass "
            "one sigma for white noise, or choose a wavelet or DCT method, or for images "
            "cascade-aware"
        )
    planes = Planes(image, None, described.valid)
    if varies:
        planes = planes._replace(sigma=namespace(sigma).broadcast_to(sigma, image.shape))
        sigma = sigma.mean(tuple(range(1, image.ndim)), keepdims=True)
    # The value nearest zero: subtracting it never costs precision, and zeroes a constant.
    xp = namespace(low)
    centre = xp.minimum(xp.maximum(low, 0), high)
    shape = (described.correlation, described.curves)
    return planes, Scale(sigma, centre, *jax.tree.map(lambda x: x.astype(sigma.dtype), shape))


@tuned_jit("plan")
def measure_piece(model: Tiled, piece: Piece, scale: Scale, plan: Plan) -> Any:
    model, tile = _in_noise_units(model, piece, scale, plan)
    return _by_channel(model, model.measure_tile, tile, plan)


@tuned_jit("plan", "lone")
def denoise_piece(
    model: Tiled, piece: Piece, scale: Scale, totals: Any, plan: Plan, lone: bool
) -> Array:
    """The piece's core. A `lone` piece is the whole image, and needs no `totals`."""
    model, tile = _in_noise_units(model, piece, scale, plan)
    if lone:
        estimate = _by_channel(model, model._denoise_lone_tile, tile, plan)
    else:
        estimate = _by_channel(model, model.denoise_tile, tile, plan, totals)
    return _in_callers_units(estimate, tile.pixels, piece, scale, plan)


def denoise_in_steps(model: Tiled, piece: Piece, scale: Scale, plan: Plan) -> np.ndarray:
    """The piece's core, for a denoiser that runs its own steps on a tile in host memory."""
    model, tile = _compiled_in_noise_units(model, piece, scale, plan)
    tile = to_host(tile)
    estimate = _by_channel(model, model.denoise_tile, tile, plan, None)
    return to_host(_compiled_in_callers_units(estimate, tile.pixels, piece, scale, plan))


def _in_callers_units(estimate: Any, noisy: Any, piece: Piece, scale: Scale, plan: Plan) -> Array:
    core = tuple(cut.core for cut in plan.cuts)
    _check_estimate(estimate.shape, noisy.shape, core)
    removed = centred(noisy, core) - centred(estimate.astype(noisy.dtype), core)
    sigma = scale.sigma if piece.planes.sigma is None else centred(piece.planes.sigma, core)
    weight = jnp.where(sigma > 0, scale.sigma, 0)
    result = centred(piece.planes.pixels, core) - weight * from_opponent(removed)
    if scale.curves is not None:
        result = materialise(result)
        result -= weight * along_curve(scale.curves.knots, scale.curves.bias, result)
    return result


def _in_noise_units(model: Tiled, piece: Piece, scale: Scale, plan: Plan) -> tuple[Tiled, Tile]:
    """Denoisers only ever see (x - centre) / σ, which is why all of them obey the units rule."""
    pixels, sigma_map, valid = jax.tree.map(lambda x: trim(x, plan.halo, x.ndim - 1), piece.planes)
    model = jax.tree.map(lambda leaf: leaf.astype(pixels.dtype), model)
    unit = jnp.where(scale.sigma > 0, scale.sigma, 1)
    # The clip keeps squares finite. So far above the noise, nothing is left to remove.
    z = jnp.clip((pixels - scale.centre) / unit, -1e9, 1e9)
    if scale.sigma.size > 1:  # A channel without noise has no units, and must not affect the rest.
        z = jnp.where(scale.sigma > 0, z, 0)
    levels = None if sigma_map is None else sigma_map / unit
    if scale.curves is not None:
        varying = scale.curves.level_map(jax.lax.stop_gradient(piece.planes.pixels))
        levels = varying if levels is None else levels * varying
    masks = jax.tree.map(lambda mask: trim(mask, plan.halo, 1), piece.masks)
    inside, own = map(_outer, zip(*masks, strict=True))
    if valid is not None:
        inside, own = inside & valid, own & valid
    return model, Tile(
        pixels=materialise(to_opponent(z)),
        inside=inside,
        own=own,
        pads=tuple(cut.pad - plan.halo for cut in plan.cuts),
        noise_map=None if levels is None else materialise(opponent_levels(levels)),
        correlation=scale.correlation,
    )


_compiled_in_noise_units = tuned_jit("plan")(_in_noise_units)
_compiled_in_callers_units = tuned_jit("plan")(_in_callers_units)


def _outer(masks: tuple[Array, ...]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] & b, masks)


def _by_channel(model: Tiled, fn: Callable[..., Any], tile: Tile, plan: Plan, *more: Any) -> Any:
    """`fn(tile, *more)` for each channel, or for all together if the model takes them so."""
    by_channel = ["pixels", "noise_map", "correlation"]
    together = model.tile_footprint(len(plan.cuts)).channels > 1
    if tile.own.ndim == tile.pixels.ndim:  # Each channel has its own missing pixels.
        if together or len(tile.pixels) == 3:  # An opponent channel mixes all three.
            tile = dataclasses.replace(tile, inside=tile.inside.any(0), own=tile.own.any(0))
        else:
            by_channel += ["inside", "own"]
    if together:
        return fn(tile, *more)
    channels = {name: getattr(tile, name) for name in by_channel}

    def one_channel(arguments: tuple[Any, ...]) -> Any:
        return fn(dataclasses.replace(tile, **arguments[0]), *arguments[1:])

    if plan.stepwise:
        each = [
            {n: x if x is None else x[k] for n, x in channels.items()}
            for k in range(len(tile.pixels))
        ]
        return np.stack([one_channel((planes, *more)) for planes in each])
    return map_items(one_channel, (channels, *more), plan.step(1))


def _check_estimate(shape: tuple[int, ...], given: tuple[int, ...], core: tuple[int, ...]) -> None:
    dropped = [(n, n - m) for n, m in zip(given[1:], shape[1:], strict=False)]
    fits = all(0 <= d <= n - c and d % 2 == 0 for (n, d), c in zip(dropped, core, strict=False))
    if len(shape) != len(given) or not fits:
        raise ValueError(
            f"the denoiser made a tile of {given[1:]} into {shape[1:]}; it may drop its reach "
            "evenly from both ends of an axis, and no more, so declare a larger reach or margin"
        )

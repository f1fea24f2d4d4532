"""One tile: into opponent colours and units of its noise, through the denoiser, and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxshrink._arrays import (
    AnyArray,
    centred,
    map_in_turn,
    materialise_on_cpu,
    namespace,
    ratio,
    safe_sqrt,
    to_host,
    trim,
)
from jaxshrink.noise import Curves, FullDescription, along_curve
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._devices import map_items
from jaxshrink.runtime._input import Bounds
from jaxshrink.runtime._plan import AxisMasks, Plan
from jaxshrink.runtime._tile import Tile, TileDenoiser
from jaxshrink.transforms import dct_matrix

# The orthonormal opponent colour space, in which white noise stays white.
# Rows: brightness, red against blue, green against magenta.
_OPPONENT = dct_matrix(3)


class Planes(NamedTuple):
    """The (channels, *spatial) arrays that are cut into tiles together."""

    pixels: AnyArray
    sigma: AnyArray | None = None  # only if it varies from pixel to pixel
    valid: AnyArray | None = None


class RawTile(NamedTuple):
    """A tile as it was cut, still in the caller's units and colours."""

    planes: Planes
    masks: tuple[AxisMasks, ...]


class Scale(NamedTuple):
    """What all tiles of an image share."""

    sigma: AnyArray  # of the image or of each channel; for a map, its mean
    centre: AnyArray
    correlation: Array | None
    curves: Curves | None


def planes_and_scale(
    model: TileDenoiser, described: FullDescription, bounds: Bounds
) -> tuple[Planes, Scale]:
    image, (low, high) = described.image, bounds
    sigma = namespace(described.sigma).asarray(described.sigma, low.dtype)
    is_map = any(n > 1 for n in sigma.shape[1:])
    is_uneven = described.is_uneven or described.curves is not None
    evens_out = is_uneven and not model.tile_footprint(image.ndim - 1).uneven_noise
    if evens_out and described.coarseness is None:
        raise ValueError(
            f"this method cannot use {'a map of sigma' if is_map else 'correlated noise'}; pass "
            "one sigma for white noise, or choose a wavelet or DCT method, or for images "
            "cascade-aware"
        )
    planes = Planes(image, None, described.valid)
    if is_map:
        planes = planes._replace(sigma=namespace(sigma).broadcast_to(sigma, image.shape))
        sigma = sigma.mean(tuple(range(1, image.ndim)), keepdims=True)
    # The value nearest zero: subtracting it never costs precision, and zeroes a constant.
    xp = namespace(low)
    centre = xp.minimum(xp.maximum(low, 0), high)
    if evens_out and described.curves is not None:
        # Dividing by the level distorts the least near the centre.
        centre = described.curves.knots.mean()
    scale = Scale(sigma, centre, described.correlation, described.curves)
    return planes, jax.tree.map(lambda x: x.astype(sigma.dtype), scale)


@tuned_jit("plan")
def measure_raw_tile(model: TileDenoiser, raw: RawTile, scale: Scale, plan: Plan) -> PyTree:
    model, tile = _to_noise_units(model, raw, scale, plan)
    return _by_channel(model, lambda tile, _: model.measure_tile(tile), tile, None, plan)


@tuned_jit("plan")
def denoise_raw_tile(
    model: TileDenoiser, raw: RawTile, scale: Scale, totals: PyTree, plan: Plan
) -> Array:
    """The tile's core, denoised."""
    model, tile = _to_noise_units(model, raw, scale, plan)
    estimate = _by_channel(model, model._denoise, tile, totals, plan)
    return _to_callers_units(model, estimate, tile.pixels, raw, scale, plan)


def denoise_in_parts(
    model: TileDenoiser, raw: RawTile, scale: Scale, totals: None, plan: Plan
) -> Array:
    """The same, but the denoiser gets NumPy arrays, and so its steps run in parts."""
    model, tile = _to_noise_units(model, raw, scale, plan)
    tile = to_host(tile)
    estimate = _by_channel(model, model._denoise, tile, totals, plan)
    return _to_callers_units(model, estimate, tile.pixels, raw, scale, plan)


@tuned_jit("plan")
def _to_noise_units(
    model: TileDenoiser, raw: RawTile, scale: Scale, plan: Plan
) -> tuple[TileDenoiser, Tile]:
    """Denoisers only ever see (x - centre) / σ, which is why all of them obey the units rule."""
    pixels, _, valid = jax.tree.map(lambda x: trim(x, plan.halo, x.ndim - 1), raw.planes)
    model = jax.tree.map(lambda leaf: leaf.astype(pixels.dtype), model)
    unit = jnp.where(scale.sigma > 0, scale.sigma, 1)
    # The clip keeps squares finite. So far above the noise, nothing is left to remove.
    z = jnp.clip((pixels - scale.centre) / unit, -1e9, 1e9)
    if scale.sigma.size > 1:  # A channel without noise has no units, and must not affect the rest.
        z = jnp.where(scale.sigma > 0, z, 0)
    noise_map = _relative_level(raw, scale, plan)
    if noise_map is not None and not model.tile_footprint(z.ndim - 1).uneven_noise:
        z, noise_map = ratio(z, noise_map), None
    masks = jax.tree.map(lambda mask: trim(mask, plan.halo, 1), raw.masks)
    inside, own = _outer([m.inside for m in masks]), _outer([m.own for m in masks])
    if valid is not None:
        inside, own = inside & valid, own & valid
    return model, Tile(
        pixels=materialise_on_cpu(to_opponent(z)),
        inside=inside,
        own=own,
        pads=tuple(cut.pad - plan.halo for cut in plan.cuts),
        noise_map=None if noise_map is None else materialise_on_cpu(opponent_sigmas(noise_map)),
        correlation=scale.correlation,
        sigma=opponent_sigmas(jnp.broadcast_to(jnp.ravel(unit), len(z))),
        spans=tuple(m.inside for m in masks),
    )


def _relative_level(raw: RawTile, scale: Scale, plan: Plan) -> Array | None:
    """The noise's level at each pixel over the image's σ, unless that is 1 everywhere."""
    level = None
    if (sigma_map := raw.planes.sigma) is not None:
        level = ratio(trim(sigma_map, plan.halo, sigma_map.ndim - 1), scale.sigma)
    if scale.curves is not None:
        by_brightness = scale.curves.sigma_map(
            jax.lax.stop_gradient(jnp.asarray(raw.planes.pixels))
        )
        level = by_brightness if level is None else level * by_brightness
    return level


@tuned_jit("plan")
def _to_callers_units(
    model: TileDenoiser, estimate: Array, noisy: Array, raw: RawTile, scale: Scale, plan: Plan
) -> Array:
    """Subtract what the denoiser removed. Pixels that it left alone then come back exactly."""
    core = tuple(cut.core for cut in plan.cuts)
    _check_estimate(estimate.shape, noisy.shape, core)
    removed = centred(noisy, core) - centred(estimate.astype(noisy.dtype), core)
    sigma = scale.sigma if raw.planes.sigma is None else centred(raw.planes.sigma, core)
    unit = jnp.where(sigma > 0, scale.sigma, 0)
    removed = from_opponent(removed)
    if (
        not model.tile_footprint(len(core)).uneven_noise
        and (level := _relative_level(raw, scale, plan)) is not None
    ):
        removed *= centred(level, core)
    result = centred(raw.planes.pixels, core) - unit * removed
    if scale.curves is not None:
        result = materialise_on_cpu(result)
        result -= unit * along_curve(scale.curves.knots, scale.curves.bias, result)
    return result


def _by_channel(
    model: TileDenoiser,
    fn: Callable[[Tile, PyTree], PyTree],
    tile: Tile,
    totals: PyTree,
    plan: Plan,
) -> PyTree:
    """`fn(tile, totals)` for each channel, or for all together if the model takes them so."""
    fields = ["pixels", "noise_map", "correlation", "sigma"]
    together = model.tile_footprint(len(plan.cuts)).channels > 1
    if tile.own.ndim == tile.pixels.ndim:  # Each channel has its own missing pixels.
        if together or len(tile.pixels) == 3:  # An opponent channel mixes all three.
            tile = dataclasses.replace(tile, inside=tile.inside.any(0), own=tile.own.any(0))
        else:
            fields += ["inside", "own"]
    if together:
        return fn(tile, totals)

    def one_channel(arguments: tuple[dict[str, PyTree], PyTree]) -> PyTree:
        planes, totals = arguments
        return fn(dataclasses.replace(tile, **planes), totals)

    planes = {name: getattr(tile, name) for name in fields}
    if isinstance(tile.pixels, np.ndarray):
        return map_in_turn(one_channel, (planes, totals))
    return map_items(one_channel, (planes, totals), plan.tiles_per_step(1))


def _outer(masks: list[Array]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] & b, masks)


def _check_estimate(shape: tuple[int, ...], given: tuple[int, ...], core: tuple[int, ...]) -> None:
    sides = zip(shape[1:], given[1:], core, strict=False)
    fits = all(least <= side <= most and (most - side) % 2 == 0 for side, most, least in sides)
    if len(shape) != len(given) or not fits:
        raise ValueError(
            f"the denoiser made a tile of {given[1:]} into {shape[1:]}; it may drop its reach "
            "evenly from both ends of an axis, and no more, so declare a larger reach or margin"
        )


def _mix(matrix: np.ndarray, x: Array) -> Array:
    if len(x) != 3:
        return x
    return jnp.stack([a * x[0] + b * x[1] + c * x[2] for a, b, c in matrix.tolist()])


def to_opponent(x: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Rotate three channels. Any other number has no known relation, and is left as it is."""
    return _mix(_OPPONENT, x)


def from_opponent(x: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    return _mix(_OPPONENT.T, x)


def opponent_sigmas(sigmas: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Each channel's σ after `to_opponent`, from those of independent channels."""
    return safe_sqrt(_mix(_OPPONENT**2, sigmas**2))

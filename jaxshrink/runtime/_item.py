"""One image's way: describe the noise, cut into tiles, denoise, join."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxshrink._arrays import beside, is_traced, namespace
from jaxshrink._pytree import Pytree, static
from jaxshrink.noise import HALO, Description, NoiseModel, describe
from jaxshrink.runtime._input import Item, value_range
from jaxshrink.runtime._missing import filled
from jaxshrink.runtime._pieces import Planes, Scale, planes_and_scale
from jaxshrink.runtime._plan import Plan, plan_for
from jaxshrink.runtime._tile import Tiled

# Cuts, denoises and joins: on the host, or inside a program.
Runner = Callable[[Tiled, Planes, Scale, Plan], Any]


class Job(Pytree):
    """What to do with every item.

    Attributes:
        for_uneven_noise: stands in for `model` where the noise is correlated or has a map.
        strength: a factor on the noise's level.
        extent: the true, traced size of images that are padded at their ends.
        streamed: the host cuts and joins the tiles.
    """

    model: Tiled
    noise: NoiseModel
    for_uneven_noise: Tiled | None = None
    strength: Any = None
    extent: Any = None
    tile: int | None = static(None)
    streamed: bool = static(False)

    def plan(self, model: Tiled, channels: int, shape: tuple[int, ...]) -> Plan:
        framed = self.extent is not None
        return plan_for(model, channels, shape, self.tile, framed=framed, streamed=self.streamed)


def restore_item(job: Job, item: Item, run: Runner, bounds: Any = None) -> Any:
    """One (channels, *spatial) image. `bounds` spares finding its extremes again."""
    described = described_item(job.noise, item)
    if bounds is None or described.image is not item.image:
        image = described.image
        bounds = value_range(image if namespace(image) is np else jax.lax.stop_gradient(image))
    result = _denoised(job, described, functools.partial(_run, job, run, bounds))
    if described.invert:
        result = described.invert(beside(item.image, result))
    changed = item.valid
    if job.strength is not None and described.invert:  # Inverting alone may move the values.
        changed = (job.strength > 0) & (True if changed is None else changed)
    if changed is not None:
        result = beside(item.image, result)
        with np.errstate(over="ignore"):  # A missing pixel may hold anything.
            result = namespace(result).where(changed, result, item.image.astype(result.dtype))
    return result


def described_item(noise: NoiseModel, item: Item) -> Description:
    image, valid = without_holes(item)
    sigma = (
        item.sigma.reshape(()) if item.sigma is not None and item.sigma.size == 1 else item.sigma
    )
    described = describe(noise, image, sigma, valid)
    return described._replace(valid=valid) if described.valid is None else described


def without_holes(item: Item) -> tuple[Any, Any]:
    """The image with its missing pixels filled, and the mask in the same shape."""
    if item.valid is None:
        return item.image, None
    valid = namespace(item.valid).broadcast_to(item.valid, item.image.shape)
    return filled(item.image, valid), valid


def _denoised(job: Job, described: Description, run: Callable[[Tiled, Description], Any]) -> Any:
    """Choose the denoiser, and how much of the description it gets."""
    model = job.for_uneven_noise or job.model
    if described.white_sigma is None:
        return run(model if described.is_uneven else job.model, described)
    as_white = described._replace(sigma=described.white_sigma, correlation=None, curves=None)
    if not model.tile_footprint(described.image.ndim - 1).uneven_noise:
        return run(job.model, as_white)
    branches = lambda: run(job.model, as_white), lambda: run(model, described)
    if is_traced(described.white):
        return jax.lax.cond(described.white, *branches)
    return branches[0]() if described.white else branches[1]()


def _run(job: Job, run: Runner, bounds: Any, model: Tiled, described: Description) -> Any:
    if job.strength is not None:
        described = described.stronger(job.strength)
    planes, scale = planes_and_scale(model, described, bounds)
    plan = job.plan(model, len(described.image), described.image.shape[1:])
    return run(model, planes, scale, plan if scale.curves is None else plan.with_halo(HALO))

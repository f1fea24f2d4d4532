"""An image's way, from top to bottom.

    check and lay out → describe the noise → cut into tiles → denoise each tile → join

`Input` has done the first step by the time that `denoise_batch` is called.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import (
    AnyArray,
    aligned_empty,
    blend,
    is_traced,
    namespace,
    to_host_like,
    unless_unused,
    working_dtype,
)
from jaxshrink.noise import HALO, FullDescription, check_additive
from jaxshrink.runtime._batch import Job, for_each_item
from jaxshrink.runtime._channels import Basis, find_basis, in_basis
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._complex import for_parts
from jaxshrink.runtime._input import Bounds, Input, Item, value_range
from jaxshrink.runtime._noise import describe_noise
from jaxshrink.runtime._per_tile import planes_and_scale
from jaxshrink.runtime._tile import TileDenoiser
from jaxshrink.runtime._tiling import denoise_stacked, denoise_streamed


def denoise_batch(job: Job, given: Input) -> Array:
    """Denoise every item, and return them with the caller's axes."""
    if given.complex is not None:
        return (denoise_complex if given.on_host else _complex_on_device)(denoise_batch, job, given)
    return for_each_item(_denoise_item, job, given)


def denoise_complex(fn: Callable[[Job, Input], Array], job: Job, given: Input) -> Array:
    """Apply `fn` to the real and imaginary parts, and join them again."""
    assert given.complex is not None
    check_additive(job.noise)
    stand_in = job.for_uneven_noise and for_parts(job.for_uneven_noise, given.layout)
    job = dataclasses.replace(
        job, model=for_parts(job.model, given.layout), for_uneven_noise=stand_in
    )
    parts = fn(job, dataclasses.replace(given, complex=None))
    return given.complex.denoised(given.image, parts)


_complex_on_device = tuned_jit("fn")(denoise_complex)


def _denoise_item(job: Job, item: Item, out: np.ndarray | None) -> AnyArray:
    """Denoise one (channels, *spatial) image. If it is in host memory, `out` has room for it."""
    # Describe the noise. Noise that is not Gaussian is made so by transforming the image.
    described = describe_noise(job.noise, item)

    def restored(described: FullDescription) -> AnyArray:
        bounds = item.bounds if described.image is item.image else None
        return finished(job, item, described, denoise_described(job, described, bounds, out))

    if described.other is None:
        return restored(described)
    other, share = described.other
    return _mixed(lambda: restored(described), lambda: restored(other), share, item.image)


def denoise_described(
    job: Job, described: FullDescription, bounds: Bounds | None, out: np.ndarray | None
) -> AnyArray:
    """In the basis that suits the channels."""
    if job.strength is not None:
        described = described.stronger(job.strength)
    job = job if out is None else dataclasses.replace(job, work="stream")
    if job.for_components is None:
        return _in_tiles(job, described, bounds, out)
    single = dataclasses.replace(job.for_components, work=job.work, tile=job.tile)
    room = None if out is None else aligned_empty(out[:1].shape, out.dtype)
    basis = (
        find_basis(described) if job.basis is None else Basis(job.basis, np.ones(len(job.basis)), 1)
    )
    return _mixed(
        lambda: _in_tiles(job, described, bounds, out),
        lambda: in_basis(basis, described, lambda one: _in_tiles(single, one, None, room)),
        basis.share,
        described.image,
    )


def _in_tiles(
    job: Job, described: FullDescription, bounds: Bounds | None, out: np.ndarray | None
) -> AnyArray:
    """Cut into tiles, denoise each, and join them."""
    channels, *shape = described.image.shape
    known_bounds = value_range(described.image) if bounds is None else bounds

    def denoise(model: TileDenoiser, described: FullDescription) -> AnyArray:
        planes, scale = planes_and_scale(model, described, known_bounds)
        plan = job.plan(model, channels, tuple(shape))
        if scale.curves is not None:
            plan = plan.with_halo(HALO)
        if out is not None:
            return denoise_streamed(model, planes, scale, plan, out)
        planes = planes._replace(pixels=planes.pixels.astype(scale.sigma.dtype, copy=False))
        return denoise_stacked(model, planes, scale, plan, job.true_size)

    uneven, white = (functools.partial(job.model_for, described, w) for w in (False, True))
    return _mixed(
        lambda: denoise(*uneven()), lambda: denoise(*white()), described.white, described.image
    )


def finished(job: Job, item: Item, described: FullDescription, result: AnyArray) -> AnyArray:
    """Undo the noise model's transformation, and put the missing pixels back as they were."""
    changed = item.valid
    if described.invert:
        result = described.invert(to_host_like(item.image, result))
    if job.strength is not None and (described.invert or described.image is not item.image):
        changed = (job.strength > 0) & (True if changed is None else changed)  # 0 changes nothing.
    if changed is not None:
        result = to_host_like(item.image, result)
        with np.errstate(over="ignore"):  # A missing pixel may hold anything.
            result = namespace(result).where(changed, result, item.image.astype(result.dtype))
    return result


def _mixed(
    first: Callable[[], AnyArray], second: Callable[[], AnyArray], share: Any, like: AnyArray
) -> AnyArray:
    """The first result with this share of the second. One that has no share is not computed."""
    if is_traced(share):
        zeros = jnp.zeros_like(like, working_dtype(like.dtype))
        both = unless_unused(share < 1, first, zeros), unless_unused(share > 0, second, zeros)
        return blend(*both, share).astype(zeros.dtype)
    if share in (0, 1):
        return second() if share else first()
    result = first().copy()  # Both may be written into the same array.
    return blend(result, second(), share).astype(result.dtype)

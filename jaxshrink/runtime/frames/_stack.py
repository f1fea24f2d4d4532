"""Several exposures of one scene. Each is denoised alone, and then improved with the others.

A frame needs only its neighbours in time, so a long stack streams.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import (
    AnyArray,
    aligned_empty,
    is_staged,
    namespace,
    to_host_like,
    working_dtype,
)
from jaxshrink.noise import Estimating, FullDescription, changing_share, sorted_by_filter
from jaxshrink.runtime import _devices
from jaxshrink.runtime._batch import Job
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._denoise import denoise_batch, denoise_complex, denoise_described, finished
from jaxshrink.runtime._input import Input, Item
from jaxshrink.runtime._memory import as_result, explain_memory_errors, is_uploaded_whole
from jaxshrink.runtime._missing import fill_missing
from jaxshrink.runtime._noise import describe_noise
from jaxshrink.runtime.frames._merge import Frame, Others, blended, merged, with_other, without_own

_WINDOW = 17  # So many frames help one another.
FRAME_REACH = _WINDOW // 2 + 1  # A neighbour's noise depends on the frame beyond it.


@explain_memory_errors("pass a smaller tile, such as tile=256, or smaller frames")
def denoise_frames(job: Job, given: Input) -> Array:
    """Denoise a batch whose first axis holds exposures of one scene."""
    if given.layout.batch[0] == 1:
        return denoise_batch(job, given)
    if given.complex is not None:
        return denoise_complex(denoise_frames, job, given)
    # With the noise estimate in it, the one program takes minutes to compile for a GPU.
    is_uploaded = is_uploaded_whole(given.image) and given.sigma is not None
    if not given.on_host or is_staged(job) or is_uploaded:
        return _in_one_program(job, given.for_device())
    out = aligned_empty(given.image.shape, given.dtype)
    with _devices.outside_callers_mesh():
        for index in np.ndindex(given.layout.batch[1:]):
            where = (slice(None), *index)
            stack = Stack(job, jax.tree.map(operator.itemgetter(where), given.batch()))
            for number, place in enumerate(given.layout.arrange(out)[where]):
                place[...] = stack.restored(number)
        return as_result(out)


@tuned_jit()
def _in_one_program(job: Job, given: Input) -> Array:
    def run(job: Job, given: Input) -> Array:
        count, *others = given.layout.batch

        def one_stack(frames: Item) -> Array:
            # A gradient then recomputes each frame, and holds only one at a time.
            return jax.lax.map(jax.checkpoint(Stack(job, frames).restored), jnp.arange(count))

        stacks = jax.tree.map(lambda x: jnp.moveaxis(x, 0, len(others)), given.batch())
        results = _devices.map_batch(
            functools.partial(_devices.map_items, one_stack), stacks, tuple(others), 1
        )
        return given.layout.restore(jnp.moveaxis(results, len(others), 0))

    return _devices.with_automatic_sharding(run, job, given, like=given.image)


class Stack:
    """(frames, channels, *spatial) arrays."""

    def __init__(self, job: Job, frames: Item) -> None:
        self._frames, self._count = frames, len(frames.image)
        self._dtype = working_dtype(frames.image.dtype)
        self._on_host = isinstance(frames.image, np.ndarray)
        middle = _item(frames, self._count // 2)
        if frames.sigma is None:
            noise = job.noise._for_frames(*fill_missing(middle.image, middle.valid))
            job = dataclasses.replace(job, noise=noise)
        self._job, self._estimates = job, frames.sigma is None and isinstance(job.noise, Estimating)
        self._described: Callable[[Any], FullDescription] = self._describe
        if self._on_host:
            recent = functools.lru_cache(_WINDOW + 2)(self._describe)
            self._described = lambda number: recent(int(number))

    def restored(self, number: Any) -> AnyArray:
        described, own, alone, others = self._compared(number)
        mean, lower, difference, higher = to_host_like(alone, merged(own, alone, others))
        together = self._denoised(described.replace(image=mean), lower)
        changes = described.replace(image=difference)
        if (curves := described.curves) is not None:  # A difference does not show the brightness.
            flat = curves._replace(sigma=0 * curves.sigma + 1, bias=0 * curves.bias)
            changes = changes.replace(sigma=to_host_like(alone, own.sigma), curves=flat)
        event = self._denoised(changes, higher)
        if self._job.strength is not None:  # 0 changes nothing.
            together = namespace(together).where(self._job.strength > 0, together, alone)
        result = blended(own, alone, others, together, event)
        return finished(self._job, _item(self._frames, number), described, result)

    def target(self, number: int) -> AnyArray:
        """What the other frames show in place of this one. Where none agrees, it is denoised."""
        described, own, alone, others = self._compared(number)
        mean = without_own(own, alone, others)
        return finished(self._job, _item(self._frames, number), described, mean)

    def _compared(self, number: Any) -> tuple[FullDescription, Frame, AnyArray, Others]:
        """A frame, its result alone, and the sums over the frames that are nearest in time."""
        described, length = self._described(number), min(_WINDOW, self._count)
        own, alone = Frame.of(described, self._dtype), self._denoised(described)
        first = namespace(number).clip(number - length // 2, 0, self._count - length)

        def add(sums: Others, step: Any) -> Others:
            other = self._described(first + step + (first + step >= number))
            return with_other(sums, own, alone, Frame.of(other, self._dtype))

        sums = Others.none(own)
        if self._on_host:
            return described, own, alone, functools.reduce(add, range(length - 1), sums)
        sums, _ = jax.lax.scan(lambda *x: (add(*x), None), sums, jnp.arange(length - 1))
        return described, own, alone, sums

    def _describe(self, number: Any) -> FullDescription:
        described = describe_noise(self._job.noise, _item(self._frames, number))
        if not self._estimates:
            return described
        # Fine texture passes for noise in one frame, but does not change from one to the next.
        neighbours = abs(number - 1), self._count - 1 - abs(self._count - 2 - number)
        own, *others = (self._pixels(k, described.mosaic) for k in (number, *neighbours))
        return described.stronger(changing_share(own, others))

    def _pixels(self, number: Any, mosaic: Any) -> list[Any]:
        frame = _item(self._frames, number)
        image, valid = fill_missing(frame.image, frame.valid)
        return [sorted_by_filter(x, mosaic) for x in (image.astype(self._dtype), valid)]

    def _denoised(self, described: FullDescription, factor: Any = 1.0) -> AnyArray:
        out = aligned_empty(described.image.shape, self._dtype) if self._on_host else None
        result = denoise_described(self._job, described.stronger(factor), None, out)
        return to_host_like(described.image, result)


def _item(frames: Item, number: Any) -> Item:
    return jax.tree.map(operator.itemgetter(number), frames)

"""Where a batch is worked on: from the host, over this process's devices, or in one program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import is_traced
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import _devices
from jaxshrink.runtime._compile import inside_jit, tuned_jit
from jaxshrink.runtime._host import aligned_empty
from jaxshrink.runtime._input import Input, Item
from jaxshrink.runtime._item import Job, described_item, restore_item
from jaxshrink.runtime._layout import Layout
from jaxshrink.runtime._memory import explain_memory_errors
from jaxshrink.runtime._pieces import Planes, Scale
from jaxshrink.runtime._plan import Plan
from jaxshrink.runtime._streamed import denoise_streamed
from jaxshrink.runtime._tile import Tiled
from jaxshrink.runtime._traced import denoise_traced

# An accelerator gets a host array of up to this many samples whole, and a larger one in tiles.
_WHOLE_SAMPLES = 2**27


def restore(model: Tiled, noise: NoiseModel, given: Input, **options: Any) -> Array:
    """Denoise every item. The options are the other fields of `Job`."""
    job, layout = Job(model=model, noise=noise, **options), given.layout
    plan = job.plan(model, layout.channels, layout.spatial)
    step = plan.items_per_step(layout.channels)
    with explain_memory_errors("pass a smaller tile, such as tile=256, or fewer images at once"):
        if not given.on_host or is_traced(job) or inside_jit():
            return _in_one_program(job, given.for_device(), step, plan.capacity)
        # From here on results are waited for, so that a failed allocation is explained.
        small = given.arrays.image.size <= _WHOLE_SAMPLES
        several = given.count > 1 and jax.local_device_count() > 1
        if several and small and not _devices.under_a_mesh():
            return _over_devices(job, given, step).block_until_ready()
        if small and given.count > 1 and not _devices.on_cpu():
            return _in_one_program(job, given.for_device(), step, plan.capacity).block_until_ready()
        with _devices.outside_callers_mesh():
            streamed = dataclasses.replace(job, streamed=True)
            models = [m for m in (model, job.for_uneven_noise) if m is not None]
            sizes = layout.channels, layout.spatial
            stepwise = any(m._has_steps and streamed.plan(m, *sizes).stepwise for m in models)
            whole = (small and not _devices.on_cpu()) or (plan.lone and job.tile is None)
            if given.count == 1 and whole and not stepwise:
                return _whole(job, given).block_until_ready()
            return _tile_by_tile(streamed, given)


def _traced_item(job: Job, item: Item) -> Array:
    def run(model: Tiled, planes: Planes, scale: Scale, plan: Plan) -> Array:
        return denoise_traced(model, planes, scale, job.extent, plan)

    return restore_item(job, item, run)


@tuned_jit("step", "capacity")
def _in_one_program(job: Job, given: Input, step: int, capacity: int) -> Array:
    """For `jit`, `grad` and `vmap`, and for arrays on devices, where they stay.

    The plans inside follow from `capacity`, so another one must compile anew.
    """

    def run(arguments: tuple[Job, Input]) -> Array:
        job, given = arguments
        each: Callable[[Item], Array] = functools.partial(_traced_item, job)
        if given.count > step and not _devices.on_cpu():  # The batch's gradient would not fit.
            each = jax.checkpoint(each)
        results = _devices.map_batch(each, given.batch(), given.layout.batch, step)
        return given.layout.restore(results)

    return _devices.with_automatic_sharding(run, (job, given), like=given.arrays.image)


def _over_devices(job: Job, given: Input, step: int) -> Array:
    """A batch in host memory, shared out among this process's devices."""
    layout, mesh = given.layout, _devices.mesh_of(jax.local_devices())
    items = jax.tree.map(
        lambda x: x.reshape(given.count, *x.shape[len(layout.batch) :]), given.for_device().batch()
    )
    results = _shared_out(jax.device_get(job), _devices.spread(items, mesh), step, mesh)
    return layout.restore(results[: given.count].reshape(layout.batch + results.shape[1:]))


@tuned_jit("step", "mesh")
def _shared_out(job: Job, items: Item, step: int, mesh: Any) -> Array:
    def local(job: Job, items: Item) -> Array:
        return _devices.map_items(functools.partial(_traced_item, job), items, step)

    return _devices.per_device(local, mesh, "keep")(job, items)


def _whole(job: Job, given: Input) -> Array:
    """One host image that a compiled program pads and cuts, faster than the host could."""

    def run(model: Tiled, planes: Planes, scale: Scale, plan: Plan) -> Array:
        planes = planes._replace(pixels=planes.pixels.astype(given.dtype, copy=False))
        return denoise_traced(model, planes, scale, None, plan)

    [(index, item)] = given.items()
    result = restore_item(job, item, run, [bound[index] for bound in given.bounds])
    return _with_the_callers_axes(result, given.layout)


@functools.partial(jax.jit, static_argnums=1)
def _with_the_callers_axes(result: Array, layout: Layout) -> Array:
    return layout.restore(result.reshape(layout.batch + result.shape))


def _tile_by_tile(job: Job, given: Input) -> Array:
    """Memory then holds little but the input and the result."""
    out = aligned_empty(given.arrays.image.shape, given.dtype)
    results = given.layout.arrange(out)
    for index, item in given.items():
        result = results[index]
        run = functools.partial(denoise_streamed, out=result)
        restored = restore_item(job, item, run, [bound[index] for bound in given.bounds])
        if restored is not result:
            result[...] = restored
    return jax.device_put(out, may_alias=True)


def measure(noise: NoiseModel, given: Input) -> dict[str, Any]:
    """The noise model's parameters for each item: as given, or else estimated."""
    if not given.on_host or inside_jit():
        return _measure_program(noise, given.for_device())
    with _devices.outside_callers_mesh(), explain_memory_errors("pass smaller images"):
        found = [described_item(noise, item).found for _, item in given.items()]
    return jax.tree.map(lambda *values: np.reshape(values, given.layout.batch), *found)


@jax.jit
def _measure_program(noise: NoiseModel, given: Input) -> dict[str, Any]:
    def run(arguments: tuple[NoiseModel, Input]) -> dict[str, Any]:
        noise, given = arguments
        return _devices.map_batch(
            lambda item: described_item(noise, item).found, given.batch(), given.layout.batch, 1
        )

    arranged = given.layout.arrange(given.arrays.image)
    per_item = jnp.max(arranged, tuple(range(len(given.layout.batch), arranged.ndim)))
    return _devices.with_automatic_sharding(run, (noise, given), like=per_item)


def noise_parameters(
    noise: NoiseModel, image: Any, sigma: float | None, mask: Any = None
) -> dict[str, float]:
    """`measure` for one (channels, *spatial) array."""
    given = Input.of(image, sigma, mask=mask, channel_axis=0, spatial_dims=image.ndim - 1)
    return {name: float(value) for name, value in measure(noise, given).items()}

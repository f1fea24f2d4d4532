"""An image's way: check and lay out, describe the noise, cut into tiles, denoise, join."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import beside, is_traced, namespace
from jaxshrink.noise import Description, NoiseModel, describe
from jaxshrink.runtime import _devices
from jaxshrink.runtime._compile import inside_jit, tuned_jit
from jaxshrink.runtime._input import Input, Item, value_range
from jaxshrink.runtime._layout import Layout
from jaxshrink.runtime._memory import explain_memory_errors
from jaxshrink.runtime._missing import filled
from jaxshrink.runtime._pieces import Planes, Scale, planes_and_scale
from jaxshrink.runtime._plan import Plan, plan_for
from jaxshrink.runtime._streamed import aligned_empty, denoise_streamed
from jaxshrink.runtime._tile import Tiled
from jaxshrink.runtime._traced import denoise_traced

# An accelerator gets a host array of up to this many samples whole, and a larger one in tiles.
_WHOLE_SAMPLES = 2**27


def restore(
    model: Tiled, noise: NoiseModel, given: Input, *, tile: int | None = None, extent: Any = None
) -> Array:
    """Denoise every item. `extent` is the true, traced size of images padded at their ends."""
    layout = given.layout
    plan = plan_for(model, layout.channels, layout.spatial, tile, framed=extent is not None)
    with explain_memory_errors("pass a smaller tile, such as tile=256, or fewer images at once"):
        if not given.on_host or is_traced(model, noise) or inside_jit():
            return _in_one_program(model, noise, given.for_device(), extent, plan)
        # From here on results are waited for, so that a failed allocation is explained.
        small = given.arrays.image.size <= _WHOLE_SAMPLES
        several = given.count > 1 and jax.local_device_count() > 1
        if several and small and not _devices.under_a_mesh():
            return _over_devices(model, noise, given, plan).block_until_ready()
        if small and not _devices.on_cpu():
            return _in_one_program(model, noise, given.for_device(), None, plan).block_until_ready()
        with _devices.outside_callers_mesh():
            if given.count == 1 and plan.lone and tile is None:
                return _in_one_piece(model, noise, given, plan)
            return _from_the_host(model, noise, given, plan)


def _restore_item(
    model: Tiled,
    noise: NoiseModel,
    item: Item,
    denoise: Callable[[Planes, Scale], Any],
    bounds: Any = None,
) -> Any:
    """One (channels, *spatial) image. `denoise` cuts, denoises and joins."""
    described, valid = _described(noise, item)
    if bounds is None or described.image is not item.image:
        xp = namespace(described.image)
        bounds = value_range(
            described.image if xp is np else jax.lax.stop_gradient(described.image)
        )
    result = denoise(*planes_and_scale(model, described, valid, bounds))
    if described.invert:
        result = described.invert(beside(item.image, result))
    if valid is not None:
        result = beside(item.image, result)
        with np.errstate(over="ignore"):  # A missing pixel may hold anything.
            result = namespace(result).where(valid, result, item.image.astype(result.dtype))
    return result


def _described(noise: NoiseModel, item: Item) -> tuple[Description, Any]:
    image, sigma, valid = item
    if valid is not None:
        valid = namespace(valid).broadcast_to(valid, image.shape)
        image = filled(image, valid)
    if sigma is not None and sigma.size == 1:
        sigma = sigma.reshape(())
    return describe(noise, image, sigma, valid), valid


def _traced_item(model: Tiled, noise: NoiseModel, extent: Any, plan: Plan, item: Item) -> Array:
    return _restore_item(model, noise, item, lambda *a: denoise_traced(model, *a, extent, plan))


@tuned_jit("plan")
def _in_one_program(
    model: Tiled, noise: NoiseModel, given: Input, extent: Any, plan: Plan
) -> Array:
    """For `jit`, `grad` and `vmap`, and for arrays on devices, where they stay."""
    layout, step = given.layout, plan.items_per_step(given.layout.channels)

    def run(arguments: tuple[Tiled, NoiseModel, Input]) -> Array:
        model, noise, given = arguments
        each: Callable[[Item], Array] = functools.partial(_traced_item, model, noise, extent, plan)
        if given.count > step and not _devices.on_cpu():  # The batch's gradient would not fit.
            each = jax.checkpoint(each)
        return layout.restore(_devices.map_batch(each, given.batch(), layout.batch, step))

    return _devices.with_automatic_sharding(run, (model, noise, given), like=given.arrays.image)


def _over_devices(model: Tiled, noise: NoiseModel, given: Input, plan: Plan) -> Array:
    """A batch in host memory, shared out among this process's devices."""
    layout, mesh = given.layout, _devices.mesh_of(jax.local_devices())
    items = jax.tree.map(
        lambda x: x.reshape(given.count, *x.shape[len(layout.batch) :]), given.for_device().batch()
    )
    results = _shared_out(jax.device_get((model, noise)), _devices.spread(items, mesh), plan, mesh)
    return layout.restore(results[: given.count].reshape(layout.batch + results.shape[1:]))


@tuned_jit("plan", "mesh")
def _shared_out(shared: tuple[Tiled, NoiseModel], items: Item, plan: Plan, mesh: Any) -> Array:
    def local(shared: tuple[Tiled, NoiseModel], items: Item) -> Array:
        each = functools.partial(_traced_item, *shared, None, plan)
        return _devices.map_items(each, items, plan.items_per_step(items.image.shape[1]))

    return _devices.per_device(local, mesh, "keep")(shared, items)


def _in_one_piece(model: Tiled, noise: NoiseModel, given: Input, plan: Plan) -> Array:
    """A small host image, which the compiled program pads faster than the host could."""

    def denoise(planes: Planes, scale: Scale) -> Array:
        planes = planes._replace(pixels=planes.pixels.astype(given.dtype, copy=False))
        return denoise_traced(model, planes, scale, None, plan).block_until_ready()

    [(index, item)] = given.items()
    result = _restore_item(model, noise, item, denoise, [b[index] for b in given.bounds])
    return _with_the_callers_axes(result, given.layout)


@functools.partial(jax.jit, static_argnums=1)
def _with_the_callers_axes(result: Array, layout: Layout) -> Array:
    return layout.restore(result.reshape(layout.batch + result.shape))


def _from_the_host(model: Tiled, noise: NoiseModel, given: Input, plan: Plan) -> Array:
    """Item by item and tile by tile, so that memory holds little but the input and the result."""
    out = aligned_empty(given.arrays.image.shape, given.dtype)
    results = given.layout.arrange(out)
    for index, item in given.items():
        result = results[index]

        def denoise(planes: Planes, scale: Scale, result: np.ndarray = result) -> np.ndarray:
            denoise_streamed(model, planes, scale, plan, result)
            return result

        restored = _restore_item(model, noise, item, denoise, [b[index] for b in given.bounds])
        if restored is not result:
            result[...] = restored
    return jax.device_put(out, may_alias=True)


def measure(noise: NoiseModel, given: Input) -> dict[str, Any]:
    """The noise model's parameters for each item: as given, or else estimated."""
    if not given.on_host or inside_jit():
        return _measure_program(noise, given.for_device())
    with _devices.outside_callers_mesh(), explain_memory_errors("pass smaller images"):
        found = [_described(noise, item)[0].found for _, item in given.items()]
    return jax.tree.map(lambda *values: np.reshape(values, given.layout.batch), *found)


@jax.jit
def _measure_program(noise: NoiseModel, given: Input) -> dict[str, Any]:
    def run(arguments: tuple[NoiseModel, Input]) -> dict[str, Any]:
        noise, given = arguments
        return _devices.map_batch(
            lambda item: _described(noise, item)[0].found, given.batch(), given.layout.batch, 1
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

"""A job, and the loop that does it for a batch: in one program, or in Python for host images."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import (
    AnyArray,
    aligned_empty,
    is_staged,
    is_symbolic,
    to_host,
    with_gradient_of,
)
from jaxshrink._platform import devices
from jaxshrink._pytree import Pytree, static
from jaxshrink.noise import Estimating, FullDescription, NoiseModel, is_large_enough, white_share
from jaxshrink.runtime import _devices, _memory
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._devices import map_items, on_cpu
from jaxshrink.runtime._input import Input, Item
from jaxshrink.runtime._layout import Layout
from jaxshrink.runtime._missing import fill_missing
from jaxshrink.runtime._plan import Plan, plan_for
from jaxshrink.runtime._tile import TileDenoiser


class Job(Pytree):
    """What to do with every item of a batch."""

    model: TileDenoiser
    noise: NoiseModel
    for_uneven_noise: TileDenoiser | None = None  # for noise that is correlated or has a map
    # The same for a single channel. With it, channels are denoised together in `basis`, or else in
    # one that comes from the data.
    for_components: "Job | None" = None
    basis: AnyArray | None = None
    strength: AnyArray | None = None  # a factor on σ
    true_size: AnyArray | None = None  # of images whose ends are padded to share one shape
    tile: int | None = static(None)  # the side of a tile, if the caller has fixed it
    work: _memory.Work = static("gradient")  # what the tiles have to leave room for

    def model_for(
        self, described: FullDescription, as_white: bool
    ) -> tuple[TileDenoiser, FullDescription]:
        """The denoiser for this noise, and as much of the noise as it can use."""
        if as_white or not described.is_uneven:
            return self.model, described.as_white() if as_white else described
        model = self.for_uneven_noise or self.model
        can_use_it = model.tile_footprint(described.image.ndim - 1).uneven_noise
        return (
            model,
            described if can_use_it or described.coarseness is None else described.uncorrelated(),
        )

    def plan(self, model: TileDenoiser, channels: int, shape: tuple[int, ...]) -> Plan:
        padded = self.true_size is not None
        return plan_for(model, channels, shape, self.tile, work=self.work, padded=padded)


# Makes an image of an item's shape. If it is given an array for that, it may fill and return it.
PerItem = Callable[[Job, Item, np.ndarray | None], AnyArray]
# One group of items may need two denoisers, and this many groups keep that a small share.
_LEAST_GROUPS = 8


@_memory.explain_memory_errors("pass a smaller tile, such as tile=256, or fewer images at once")
def for_each_item(fn: PerItem, job: Job, given: Input) -> Array:
    """`fn(job, item)` for every item, with the caller's axes."""
    if not given.on_host or is_staged(job):
        return _in_one_program(fn, job, given.for_device())
    out, layout = aligned_empty(given.image.shape, given.dtype), given.layout
    places = layout.arrange(out)
    # Several images at once keep an accelerator or several devices busy. With a fixed tile they go
    # one by one all the same, since their program would be compiled for each size.
    at_once = min(given.count, _memory.MOST_UPLOADED_SAMPLES // (given.image.size // given.count))
    is_streamed = at_once <= 1 or job.tile or (on_cpu() and len(devices(local=True)) == 1)
    may_stay = not _devices.under_a_mesh()  # An array on our mesh cannot be used under another.
    with _devices.outside_callers_mesh():
        if is_streamed:
            for index, item in given.items():
                place = places[index]
                if (result := fn(job, item, place)) is not place:
                    place[...] = to_host(result)
            return _memory.as_result(out)
        for indices in _portions(layout.batch, at_once):
            results = _in_one_program(fn, jax.device_get(job), _uploaded(given, indices))
            if at_once == given.count and may_stay:
                return layout.restore(_devices.reshaped(results[:at_once], 1, layout.batch))
            places[indices] = to_host(results)[: len(indices[0])]
        return _memory.as_result(out)


def _portions(batch: tuple[int, ...], most: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Indices into the batch. The last portion overlaps the one before, so all are of one size."""
    count = math.prod(batch)
    size = math.ceil(count / math.ceil(count / most))
    for start in range(0, count, size):
        yield np.unravel_index(min(start, count - size) + np.arange(size), batch)


def _uploaded(given: Input, indices: tuple[np.ndarray, ...]) -> Input:
    """These items of a host batch, spread over the devices."""
    items = jax.tree.map(operator.itemgetter(indices), given.batch()._replace(bounds=None))
    with np.errstate(over="ignore"):  # A missing pixel may hold anything.
        items = items._replace(image=items.image.astype(given.dtype, copy=False))
    items = _devices.spread(items, _devices.mesh_of(devices(local=True)))
    layout = dataclasses.replace(given.layout, batch=(len(items.image),), channel_axis=1)
    return Input(**items._asdict(), layout=layout)


@tuned_jit("fn")
def _in_one_program(fn: PerItem, job: Job, given: Input) -> Array:
    """For `jit`, `grad` and `vmap`, and for arrays on devices, where they stay."""

    def run(job: Job, given: Input) -> Array:
        step = _items_per_step(job, given.layout, given.sigma is None)
        # The batch's gradient would not fit an accelerator, unless each item is recomputed.
        recomputes = not on_cpu() and (is_symbolic(given.count) or given.count > step)
        each = functools.partial(_map, fn, job, recomputes=recomputes)
        return given.layout.restore(
            _devices.map_batch(each, given.batch(), given.layout.batch, step)
        )

    def forward(job: Job, given: Input) -> Array:
        return run(dataclasses.replace(job, work="forward"), given)

    # A gradient needs smaller tiles. Only JAX knows whether one is taken.
    sized = run if on_cpu() else with_gradient_of(run, forward)
    return _devices.with_automatic_sharding(sized, job, given, like=given.image)


def _items_per_step(job: Job, layout: Layout, estimates: bool) -> int:
    fitting = job.plan(job.model, layout.channels, layout.spatial).items_per_step(layout.channels)
    return (
        min(fitting, _memory.estimates_per_step(layout)) if estimates and not on_cpu() else fitting
    )


def _map(fn: PerItem, job: Job, items: Item, step: int, *, recomputes: bool = False) -> Array:
    """`fn` over the first axis of items that lie on one device."""

    def with_noise(noise: NoiseModel, item: Item) -> AnyArray:
        return fn(dataclasses.replace(job, noise=noise), item, None)

    one = jax.checkpoint(with_noise) if recomputes else with_noise
    each, noise, count = functools.partial(one, job.noise), job.noise, items.image.shape[0]
    if is_symbolic(count):
        return map_items(each, items, step)
    if isinstance(noise, Estimating) and items.sigma is None and is_large_enough(items.image[0]):
        # Items that run together run every denoiser that one of them needs. So they are sorted by
        # their noise first, and most groups then need only one.
        if (size := min(step, count // _LEAST_GROUPS)) <= 1:
            return map_items(each, items, 1)
        measured = map_items(lambda x: noise.measure(*fill_missing(x.image, x.valid)), items, step)
        order = jnp.argsort(white_share(measured))
        in_order = jax.tree.map(operator.itemgetter(order), (measured, items))
        results = map_items(jax.checkpoint(lambda pair: with_noise(*pair)), in_order, size)
        return results[jnp.argsort(order)]
    return map_items(each, items, step)

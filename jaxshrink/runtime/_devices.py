"""Mapping a function over items: in chunks that suit the back end, on cores, and across devices."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxshrink import _platform
from jaxshrink._arrays import AnyArray, is_symbolic
from jaxshrink._compat import enable_x64, no_mesh

_AXIS = "items"
Tree = TypeVar("Tree")


def on_cpu() -> bool:
    return _platform.platform() == "cpu"


def map_items(fn: Callable[[Tree], PyTree], items: Tree, step: int) -> PyTree:
    """`fn` over the leading axis of `items`, vectorised over at most `step` of them at once."""
    count = jax.tree.leaves(items)[0].shape[0]
    if is_symbolic(count):
        return jax.lax.map(fn, items) if on_cpu() else jax.vmap(fn)(items)
    if count == 1:
        return jax.tree.map(lambda y: y[None], fn(jax.tree.map(lambda x: x[0], items)))
    # A step that divides the count spares the remainder its own compilation.
    even = max(k for k in range(1, min(step, count) + 1) if count % k == 0)
    step = even if on_cpu() or 2 * even > min(step, count) else step
    return jax.lax.map(fn, items, batch_size=step if step > 1 else None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_each_core(fn: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> list[PyTree]:
    """`fn` of each item, with as many at work as the CPU has cores."""
    finished = for_a_thread(lambda item: jax.block_until_ready(fn(item)))
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(finished, items))


def for_a_thread(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`fn` with the settings of JAX's context managers, which another thread would not inherit."""
    wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def run(item: PyTree) -> PyTree:
        with enable_x64(wide), jax.default_device(device):
            return fn(item)

    return run


def map_batch(
    each: Callable[[Tree, int], PyTree], items: Tree, batch: tuple[int, ...], step: int
) -> PyTree:
    """Map over the leading axes `batch` of `items`, each of which stays on its device.

    `each(items, step)` maps over one axis, as `map_items` does.

    A loop over a sharded axis would gather it. So an axis is split into as many lanes as it
    could have shards. The lanes are vectorised, which the compiler can divide among devices,
    and the loop runs within each.
    """
    mesh = jax.typeof(jax.tree.leaves(items)[0]).sharding.mesh
    devices = _devices_for(mesh)
    if devices == 1 or not batch or any(map(is_symbolic, batch)):
        merged = reshaped(items, len(batch), (math.prod(batch),))
        return reshaped(each(merged, step), 1, batch)
    lanes = math.gcd(batch[0], devices)
    if mesh.empty:  # All lanes may turn out to be on one device.
        step = max(1, step // lanes)
    within = math.prod(batch[1:])

    def lane(items: Tree) -> PyTree:
        if len(batch) == 1:
            return each(items, step)
        rest = functools.partial(map_batch, each, batch=batch[1:], step=step)
        return map_items(rest, items, max(1, step // within))

    if lanes == 1:
        return lane(items)
    results = jax.vmap(lane)(reshaped(items, 1, (lanes, batch[0] // lanes)))
    return reshaped(results, 2, batch[:1])


def _devices_for(mesh: AbstractMesh) -> int:
    """Over how many devices the compiler may divide an array whose type has this mesh."""
    if mesh.empty:
        mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:  # `jit` may have been given shardings that its tracers do not show.
        return jax.device_count()
    return math.prod(n for name, n in mesh.shape.items() if name not in mesh.manual_axes)


def reshaped(tree: Tree, axes: int, shape: tuple[int, ...]) -> Tree:
    """Give the first `axes` axes of every leaf this shape."""
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[axes:]), tree)


def with_automatic_sharding(fn: Callable[..., Tree], *arguments: PyTree, like: AnyArray) -> Tree:
    """`fn(*arguments)`, sharded as `like` is, without an explicit mesh's demands on each step."""
    sharding = jax.typeof(like).sharding
    if not sharding.mesh.explicit_axes:
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments)]
        meshes = [m for m in (*meshes, jax.sharding.get_abstract_mesh()) if m.explicit_axes]
        if not meshes:
            return fn(*arguments)
        sharding = NamedSharding(meshes[0], PartitionSpec())
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        axes = sharding.mesh.explicit_axes
        return jax.sharding.auto_axes(fn, axes=axes, out_sharding=sharding.spec)(*arguments)


def under_a_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


@contextlib.contextmanager
def outside_callers_mesh() -> Iterator[None]:
    """For work that starts from host arrays, and places them itself."""
    with no_mesh() if under_a_mesh() else contextlib.nullcontext():
        yield


def mesh_of(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def spread(items: Tree, mesh: Mesh) -> Tree:
    """Split host arrays over the devices, repeating the last item to even out the shares."""

    def place(x: np.ndarray) -> jax.Array:
        if spare := -len(x) % mesh.size:
            x = np.concatenate([x, np.repeat(x[-1:], spare, 0)])
        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])

    return jax.tree.map(lambda x: place(np.asarray(x)), items)


def per_device(
    fn: Callable[[PyTree, PyTree], PyTree], mesh: Mesh, combine: Literal["sum", "gather"]
) -> Callable[[PyTree, PyTree], PyTree]:
    """Run `fn(shared, items)` on each device's share of `items`. Every process gets the result."""
    if mesh.size == 1:
        return fn

    def local(shared: PyTree, items: PyTree) -> PyTree:
        if combine == "sum":
            return jax.lax.psum(fn(shared, items), _AXIS)
        return jax.lax.all_gather(fn(shared, items), _AXIS, tiled=True)

    specs = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)

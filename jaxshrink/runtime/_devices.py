"""Mapping a function over items: in chunks that suit the back end, and across devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "items"


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def items_per_step(size: int) -> int:
    """How many items of `size` samples to vmap: a CPU wants them in cache, a GPU wants many."""
    return max(1, (2**15 if on_cpu() else 2**23) // size)


def map_items(fn: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`fn` over the leading axis of `items`, each of about `size` samples."""
    count, step = len(jax.tree.leaves(items)[0]), items_per_step(size)
    if count == 1:
        return jax.tree.map(lambda y: y[None], fn(jax.tree.map(lambda x: x[0], items)))
    # A step that divides the count spares the remainder its own compilation.
    step = max(k for k in range(1, min(step, count) + 1) if count % k == 0)
    return jax.lax.map(fn, items, batch_size=step if step > 1 else None)


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def spread(items: Any, mesh: Mesh) -> Any:
    """Split host arrays over the devices, repeating the last item to even out the shares."""

    def place(x: np.ndarray) -> jax.Array:
        if spare := -len(x) % mesh.size:
            x = np.concatenate([x, np.repeat(x[-1:], spare, 0)])
        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])

    return jax.tree.map(lambda x: place(np.asarray(x)), items)


def per_device(fn: Callable[[Any, Any], Any], mesh: Mesh, combine: str) -> Callable[..., Any]:
    """Run `fn(shared, items)` on each device's share of `items`.

    `combine` is "sum" or "gather" for a result that every process holds, or "keep" to leave
    it split.
    """
    if mesh.size == 1:
        return fn

    def local(shared: Any, items: Any) -> Any:
        result = fn(shared, items)
        if combine == "sum":
            return jax.lax.psum(result, _AXIS)
        return jax.lax.all_gather(result, _AXIS, tiled=True) if combine == "gather" else result

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    out = split if combine == "keep" else whole
    return jax.shard_map(local, mesh=mesh, in_specs=(whole, split), out_specs=out, check_vma=False)

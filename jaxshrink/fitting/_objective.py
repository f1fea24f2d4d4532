"""A loss per example, summed over chunks and devices, as a function of the free parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxshrink import runtime
from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._chunks import Example, Examples
from jaxshrink.noise import NoiseModel


class Loss(Protocol):
    """Hashable, so that equal losses share compiled code."""

    @property
    def allows_frames(self) -> bool: ...

    def __call__(self, model: Denoiser, example: Example) -> Array: ...


def noisy_and_restored(
    model: Denoiser | Callable[[Array, Any], Any], noise: NoiseModel, example: Example
) -> tuple[Array, Array]:
    """A plain function in place of a denoiser gets the same noisy image, and σ."""
    noisy = example.noisy(noise)
    if not isinstance(model, Denoiser):
        return noisy, model(noisy, example.sigma)
    given = runtime.Input.of(noisy, example.sigma, channel_axis=-1, spatial_dims=noisy.ndim - 1)
    return noisy, runtime.restore(model, noise, given, extent=example.extent)


def map_examples(fn: Callable[[Example], Any], model: Denoiser, chunk: Example) -> Any:
    """`fn` of each example, on as many at once as suits the model."""
    *shape, channels = chunk.image.shape[1:]
    return runtime.map_items(fn, chunk, runtime.items_per_step(model, channels, tuple(shape)))


@runtime.tuned_jit("loss", "mesh", "gradient")
def chunk_sum(loss: Loss, mesh: Mesh, gradient: bool, chart: Any, free: Any, chunk: Example) -> Any:
    """The summed loss of a chunk; with `gradient`, a pair of that and its gradient.

    `chart` turns `free` into a denoiser. Any denoiser is a chart of its own parameters.
    """

    def weighted(free: Any, example: Example) -> Array:
        return example.weight * loss(chart._from_free(free), example)

    def local(free: Any, chunk: Example) -> Any:
        each = functools.partial(jax.value_and_grad(weighted) if gradient else weighted, free)
        results = map_examples(each, chart._from_free(free), chunk)
        return jax.tree.map(lambda x: x.sum(0), results)

    return runtime.per_device(local, mesh, "sum")(free, chunk)


def accumulate(parts: Iterable[Any]) -> Any:
    """Add pytrees in float64 on the host. The next is under way while one is fetched."""
    total, pending = None, None
    for part in itertools.chain(parts, [None]):
        if pending is not None:
            host = jax.tree.map(lambda x: x.astype(np.float64), runtime.to_host(pending))
            total = host if total is None else jax.tree.map(np.add, total, host)
        pending = part
    return total


@dataclasses.dataclass(frozen=True)
class Objective:
    """The mean of `loss` over `examples`. Only two chunks are in memory at a time."""

    model: Denoiser
    loss: Loss
    examples: Examples

    def __call__(self, free: Any, *, gradient: bool = False, chart: Any = None) -> Any:
        run = functools.partial(chunk_sum, self.loss, self.examples.mesh, gradient)
        chart, free = jax.device_get((self.model if chart is None else chart, free))
        chunks = self.examples.chunks(self.model, framed=self.loss.allows_frames)
        total = accumulate(run(chart, free, chunk) for chunk in chunks)
        return jax.tree.map(lambda x: x / len(self.examples), total)

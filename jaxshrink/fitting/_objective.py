"""A loss per example, summed over chunks and devices, as a function of the free parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxshrink import runtime
from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._chunks import Example, Examples, can_be_framed
from jaxshrink.noise import NoiseModel

# Hashable, so that equal losses share compiled code.
Loss = Callable[[Denoiser, Example], Array]


def noisy_and_restored(model: Denoiser, noise: NoiseModel, example: Example) -> tuple[Array, Array]:
    noisy = example.noisy(noise)
    given = runtime.Input.of(noisy, example.sigma, channel_axis=-1)
    return noisy, runtime.restore(model, noise, given, extent=example.extent)


def map_examples(fn: Callable[[Example], Any], model: Denoiser, chunk: Example) -> Any:
    """`fn` of each example, on as many at once as suits the model."""
    *shape, channels = chunk.image.shape[1:]
    return runtime.map_items(fn, chunk, runtime.items_per_step(model, channels, tuple(shape)))


@dataclasses.dataclass(frozen=True)
class SquaredError:
    """The mean squared error against the clean image.

    `balanced` takes √(error / σ) instead, so that no noise level or texture dominates a batch.
    """

    noise: NoiseModel
    balanced: bool = False

    def __call__(self, model: Denoiser, example: Example) -> Array:
        restored = noisy_and_restored(model, self.noise, example)[1]
        error = jnp.mean((restored - example.image) ** 2, where=example.inside())
        if not self.balanced:
            return error
        return jnp.sqrt(error / example.sigma + 1e-8 * example.sigma)


@runtime.tuned_jit("loss", "mesh", "gradient")
def chunk_sum(
    loss: Loss, mesh: Mesh, gradient: bool, model: Denoiser, free: Any, chunk: Example
) -> Any:
    """The summed loss of a chunk; with `gradient`, a pair of that and its gradient."""

    def weighted(free: Any, example: Example) -> Array:
        return example.weight * loss(model._from_free(free), example)

    def local(free: Any, chunk: Example) -> Any:
        each = functools.partial(jax.value_and_grad(weighted) if gradient else weighted, free)
        results = map_examples(each, model, chunk)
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

    def __call__(self, free: Any, *, gradient: bool = False) -> Any:
        run = functools.partial(chunk_sum, self.loss, self.examples.mesh, gradient)
        model, free = jax.device_get((self.model, free))
        framed = isinstance(self.loss, SquaredError) and can_be_framed(self.loss.noise)
        chunks = self.examples.chunks(model, framed=framed)
        total = accumulate(run(model, free, chunk) for chunk in chunks)
        return jax.tree.map(lambda x: x / len(self.examples), total)

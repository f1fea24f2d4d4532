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

from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._examples import Example, Examples
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import _devices
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._restore import restore

# Hashable, so that equal losses share compiled code.
Loss = Callable[[Denoiser, Example], Array]


def noisy_and_restored(model: Denoiser, noise: NoiseModel, example: Example) -> tuple[Array, Array]:
    noisy = noise.corrupt(example.noise_key(), example.image, example.sigma)
    return noisy, restore(model, noise, noisy, example.sigma, channel_axis=-1)


@dataclasses.dataclass(frozen=True)
class SquaredError:
    """The mean squared error against the clean image.

    `balanced` takes √(error / σ) instead, so that no noise level or texture dominates a batch.
    """

    noise: NoiseModel
    balanced: bool = False

    def __call__(self, model: Denoiser, example: Example) -> Array:
        error = jnp.mean((noisy_and_restored(model, self.noise, example)[1] - example.image) ** 2)
        if not self.balanced:
            return error
        return jnp.sqrt(error / example.sigma + 1e-8 * example.sigma)


@tuned_jit("loss", "mesh", "gradient")
def chunk_sum(
    loss: Loss, mesh: Mesh, gradient: bool, model: Denoiser, free: Any, chunk: Example
) -> Any:
    """The summed loss of a chunk; with `gradient`, a pair of that and its gradient."""

    def weighted(free: Any, example: Example) -> Array:
        return example.weight * loss(model._from_free(free), example)

    def local(free: Any, chunk: Example) -> Any:
        each = functools.partial(jax.value_and_grad(weighted) if gradient else weighted, free)
        results = _devices.map_items(each, chunk, chunk.image[0].size)
        return jax.tree.map(lambda x: x.sum(0), results)

    return _devices.per_device(local, mesh, "sum")(free, chunk)


def accumulate(parts: Iterable[Any]) -> Any:
    """Add pytrees in float64 on the host. The next is under way while one is fetched."""
    total, pending = None, None
    for part in itertools.chain(parts, [None]):
        if pending is not None:
            host = jax.tree.map(lambda x: np.asarray(x, np.float64), pending)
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
        total = accumulate(run(model, free, chunk) for chunk in self.examples)
        return jax.tree.map(lambda x: x / len(self.examples), total)

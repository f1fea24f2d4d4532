"""A loss per example, summed over chunks and devices, as a function of the parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxshrink import runtime
from jaxshrink._arrays import to_host
from jaxshrink.denoisers import Coordinates, Denoiser
from jaxshrink.fitting._examples import Example, Examples
from jaxshrink.noise import NoiseModel


class Loss(Protocol):
    """Hashable, so that equal losses share compiled code."""

    @property
    def allows_padding(self) -> bool: ...

    def __call__(self, model: Denoiser, example: Example) -> Array: ...


def noisy_and_restored(
    model: Denoiser | Callable[[Array, Any], Any], noise: NoiseModel, example: Example
) -> tuple[Array, Array]:
    """A plain function in place of a denoiser gets the same noisy image, and σ."""
    noisy = example.noisy(noise)
    if not isinstance(model, Denoiser):
        return noisy, model(noisy, example.sigma)
    given = runtime.Input.of(noisy, example.sigma, channel_axis=-1, spatial_dims=noisy.ndim - 1)
    job = runtime.Job(model=model, noise=noise, true_size=example.true_size)
    return noisy, runtime.restore(job, given)


def map_examples(fn: Callable[[Example], Any], model: Denoiser, chunk: Example) -> Any:
    """`fn` of each example, on as many at once as suits the model."""
    *shape, channels = chunk.image.shape[1:]
    return runtime.map_items(fn, chunk, runtime.items_per_step(model, channels, tuple(shape)))


@runtime.tuned_jit("loss", "mesh", "with_gradient")
def chunk_sum(
    loss: Loss,
    mesh: Mesh,
    with_gradient: bool,
    coordinates: Coordinates,
    params: PyTree,
    chunk: Example,
) -> Any:
    """The summed loss of a chunk; `with_gradient`, a pair of that and its gradient.

    `coordinates` turns the unconstrained `params` into a denoiser. Any denoiser can do that itself.
    """

    def weighted(params: PyTree, example: Example) -> Array:
        return example.weight * loss(coordinates._constrain(params), example)

    def local(params: PyTree, chunk: Example) -> Any:
        each = jax.value_and_grad(weighted) if with_gradient else weighted
        results = map_examples(lambda e: each(params, e), coordinates._constrain(params), chunk)
        return jax.tree.map(lambda x: x.sum(0), results)

    return runtime.per_device(local, mesh, "sum")(params, chunk)


def fetched(results: Iterable[PyTree]) -> Iterator[PyTree]:
    """Each result on the host. The next is being computed while one is fetched."""
    for result, _ in itertools.pairwise(itertools.chain(results, [None])):
        yield to_host(result)


def accumulate(parts: Iterable[PyTree]) -> PyTree:
    """Add pytrees in float64 on the host."""
    wide = (jax.tree.map(lambda x: x.astype(np.float64), part) for part in fetched(parts))
    return functools.reduce(functools.partial(jax.tree.map, np.add), wide)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The mean of `loss` over `examples`. Only two chunks are in memory at a time."""

    model: Denoiser
    loss: Loss
    examples: Examples

    def __call__(
        self, params: PyTree, *, with_gradient: bool = False, coordinates: Coordinates | None = None
    ) -> Any:
        run = functools.partial(chunk_sum, self.loss, self.examples.mesh, with_gradient)
        coordinates, params = jax.device_get((coordinates or self.model, params))
        chunks = self.examples.chunks(self.model, padded=self.loss.allows_padding)
        total = accumulate(run(coordinates, params, chunk) for chunk in chunks)
        return jax.tree.map(lambda x: x / len(self.examples), total)

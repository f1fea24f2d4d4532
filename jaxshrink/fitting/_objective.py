"""A loss per example, summed over chunks and devices, as a function of the parameters."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxshrink import runtime
from jaxshrink._arrays import to_host
from jaxshrink.denoisers import Coordinates, Denoiser
from jaxshrink.fitting._examples import Example, Examples
from jaxshrink.noise import Gaussian, NoiseModel

_MOST_KEPT_SAMPLES = 2**24


class Loss(Protocol):
    """Hashable, so that equal losses share compiled code."""

    @property
    def allows_padding(self) -> bool: ...

    def __call__(self, model: Denoiser, example: Example) -> Array: ...


def denoised(model: Denoiser, noise: NoiseModel, example: Example) -> Array:
    noisy = example.noisy(noise)
    given = runtime.Input.of(noisy, example.sigma, channel_axis=-1, spatial_dims=noisy.ndim - 1)
    job = runtime.Job(model=model, noise=example.noise or noise, true_size=example.true_size)
    return runtime.restore(job, given)


def map_examples(fn: Callable[[Example], Any], model: Denoiser, chunk: Example) -> Any:
    """`fn` of each example, on as many at once as suits the model."""
    return runtime.map_items(fn, chunk, _examples_at_once(model, chunk))


def _examples_at_once(model: Denoiser, chunk: Example) -> int:
    if chunk.image is None:  # A task's batch is as large as its author chose.
        return 1 if runtime.on_cpu() else len(chunk.weight)
    *shape, channels = chunk.image.shape[1:]
    return runtime.items_per_step(model, channels, tuple(shape))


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
    local = functools.partial(_sum_on_one_device, loss, with_gradient, coordinates)
    return runtime.per_device(local, mesh, "sum")(params, chunk)


@runtime.tuned_jit("loss", "mesh")
def _chunk_sum_by_sigma(
    loss: Loss, mesh: Mesh, coordinates: Coordinates, fits: tuple[PyTree, ...], chunk: Example
) -> Any:
    """`chunk_sum` with the gradient, for each fit's parameters and σ, if that is wanted."""

    def local(fits: tuple[PyTree, ...], chunk: Example) -> Any:
        def one_fit(fit: tuple[PyTree, ...]) -> Any:
            params, sigma, is_wanted = fit
            at_sigma = chunk._replace(sigma=jnp.full_like(chunk.sigma, sigma))
            work = jax.jit(lambda: _sum_on_one_device(loss, True, coordinates, params, at_sigma))
            if at_once > 1:
                return work()
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work))
            return jax.lax.cond(is_wanted, work, lambda: zeros)

        # As many fits are vectorised as there is memory for, beside the chunk's examples.
        model = coordinates._constrain(jax.tree.map(lambda x: x[0], fits[0]))
        at_once = max(1, _examples_at_once(model, chunk) // len(chunk.weight))
        return runtime.map_items(one_fit, fits, at_once)

    return runtime.per_device(local, mesh, "sum")(fits, chunk)


def _sum_on_one_device(
    loss: Loss, with_gradient: bool, coordinates: Coordinates, params: PyTree, chunk: Example
) -> Any:
    def weighted(params: PyTree, example: Example) -> Array:
        return example.weight * loss(coordinates._constrain(params), example)

    each = jax.value_and_grad(weighted) if with_gradient else weighted
    results = map_examples(lambda e: each(params, e), coordinates._constrain(params), chunk)
    return jax.tree.map(lambda x: x.sum(0), results)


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
    """The mean of `loss` over `examples`. Of a large set, two chunks are in memory at a time."""

    model: Denoiser
    loss: Loss
    examples: Examples

    def __call__(
        self, params: PyTree, *, with_gradient: bool = False, coordinates: Coordinates | None = None
    ) -> Any:
        run = functools.partial(chunk_sum, self.loss, self.examples.mesh, with_gradient)
        coordinates, params = jax.device_get((coordinates or self.model, params))
        return self._mean(lambda chunk: run(coordinates, params, chunk))

    def of_model(self, model: Denoiser) -> Any:
        return self(model._unconstrain(exact=True))

    def by_sigma(
        self,
        params: Sequence[PyTree],
        coordinates: Coordinates,
        sigmas: Sequence[float],
        wanted: np.ndarray,
    ) -> Any:
        """The loss and gradient of each fit that is `wanted`, at its σ, in one pass of the data."""
        run = functools.partial(_chunk_sum_by_sigma, self.loss, self.examples.mesh)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *params)
        fits = stacked, np.array(sigmas, np.float32), wanted
        return self._mean(functools.partial(run, jax.device_get(coordinates), fits))

    def _mean(self, sum_of: Callable[[Example], PyTree]) -> PyTree:
        if self._kept_chunks and self.examples.are_taken_singly(self.model):
            sums: Iterable[PyTree] = runtime.on_each_core(sum_of, self._kept_chunks)
        else:
            sums = map(sum_of, self._kept_chunks or self._chunks())
        return jax.tree.map(lambda x: x / len(self.examples), accumulate(sums))

    def _chunks(self) -> Iterator[Example]:
        return self.examples.chunks(self.model, padded=self.loss.allows_padding)

    @functools.cached_property
    def _kept_chunks(self) -> list[Example] | None:
        """A small set is read, sent to the device and given its noise only once."""
        examples = self.examples
        samples = sum(map(math.prod, examples.images.shapes)) * np.shape(examples.sigmas)[-1]
        if samples > _MOST_KEPT_SAMPLES or examples.chunk_size or examples.mesh.size > 1:
            return None
        if examples.captures is None and getattr(self.loss, "noise", None) == Gaussian():
            return list(map(_with_unit_noise, self._chunks()))
        return jax.device_put(list(self._chunks()))


@jax.jit
def _with_unit_noise(chunk: Example) -> Example:
    blank = chunk._replace(image=jnp.zeros_like(chunk.image), sigma=jnp.ones_like(chunk.sigma))
    return chunk._replace(unit_noise=jax.vmap(lambda example: example.noisy(Gaussian()))(blank))

"""A method's quality on each image of a set, and the confidence interval of their mean."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxshrink._arrays import to_host
from jaxshrink._keys import key_data
from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._methods import Model
from jaxshrink.fitting import (
    Example,
    Examples,
    Images,
    can_be_padded,
    fetched,
    map_examples,
    noisy_and_restored,
    similarity,
    squared_error,
)
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import per_device, tuned_jit

METRICS = ("mse", "psnr", "ssim")
Scores = Float[np.ndarray, "images repeats metrics"]
# Images are numbered from 0 up, and the other uses of a sweep's key from here down.
_LAST = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """The test images, and the noise that every method sees on them."""

    images: Images
    noise: NoiseModel
    key: np.ndarray
    repeats: int
    data_range: float
    chunk_size: int | None

    def training_key(self) -> Array:
        return self._derived(_LAST)

    def _key(self, repeat: int) -> np.ndarray:
        return key_data(self._derived(_LAST - repeat)) if repeat else self.key

    def _derived(self, number: int) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.key)), number)

    def example(self, index: int, sigma: float, repeat: int = 0) -> Example:
        return Example(self.images[index].astype(np.float32), sigma, self._key(repeat), index, 1)

    def score(self, model: Model, sigma: float, index: int, repeat: int = 0) -> np.ndarray:
        """`METRICS` of one image, in this process alone."""
        example = self.example(index, sigma, repeat)
        restored = noisy_and_restored(model, self.noise, example)[1]
        return to_host(_scores(restored, example, self.data_range)).astype(float)

    def scores(self, model: Model, sigma: float) -> Scores:
        found = np.empty((len(self.images), self.repeats, len(METRICS)))
        for repeat in range(self.repeats):
            if isinstance(model, Denoiser):
                for indices, scores in self._in_chunks(model, sigma, repeat):
                    found[indices, repeat] = scores
            else:
                found[:, repeat] = [self.score(model, sigma, i, repeat) for i in range(len(found))]
        return found

    def _in_chunks(self, model: Denoiser, sigma: float, repeat: int) -> Iterator[Any]:
        examples = Examples(self.images, [sigma], self._key(repeat), self.chunk_size)
        shared = jax.device_get(model), self.data_range
        chunks = examples.chunks(model, padded=can_be_padded(self.noise))
        return fetched(_chunk_scores(self.noise, examples.mesh, shared, chunk) for chunk in chunks)

    def seconds_per_call(self, model: Model, example: Example) -> float:
        """For a method that has already run on this example, without the noise and the metrics."""
        example = example._replace(capture=to_host(example.noisy(self.noise)))
        start = time.perf_counter()
        jax.block_until_ready(noisy_and_restored(model, self.noise, example))
        return time.perf_counter() - start


@tuned_jit()
def _scores(restored: Array, example: Example, data_range: float) -> Array:
    mse = squared_error(restored, example)
    psnr = 20 * jnp.log10(data_range) - 10 * jnp.log10(mse)
    return jnp.stack([mse, psnr, similarity(restored, example, data_range)])


@tuned_jit("noise", "mesh")
def _chunk_scores(noise: NoiseModel, mesh: Mesh, shared: Any, chunk: Example) -> Any:
    """Each example's index and scores. One that only fills the chunk repeats another."""

    def local(shared: tuple[Denoiser, float], chunk: Example) -> tuple[Array, Array]:
        model, data_range = shared

        def score(example: Example) -> Array:
            return _scores(noisy_and_restored(model, noise, example)[1], example, data_range)

        return chunk.index, map_examples(score, model, chunk)

    return per_device(local, mesh, "gather")(shared, chunk)


def means(scores: Scores) -> dict[str, float]:
    return dict(zip(METRICS, scores.mean((0, 1)).tolist(), strict=True))


def same_scores(stored: Any, found: Any) -> bool:
    """To within 0.005 dB, which leaves room for the rounding of another machine or version."""
    mse, _, ssim = np.isclose(stored, found, rtol=[1e-3, 0, 0], atol=[0, 0, 5e-4], equal_nan=True)
    return bool(mse and ssim)


class Interval(NamedTuple):
    """A mean, and the ends of its 95 % confidence interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def mean_interval(values: Float[np.ndarray, "... images"]) -> Interval:
    """Student's interval. Its ends are NaN for a single image, which shows no spread."""
    from scipy import stats

    count = values.shape[-1]
    with np.errstate(invalid="ignore"):  # A perfect result has an infinite PSNR.
        mean = values.mean(-1)
        error = values.std(-1, ddof=1) / count**0.5 if count > 1 else np.nan
        half = stats.t.ppf(0.975, max(count - 1, 1)) * error
        return Interval(mean, mean - half, mean + half)

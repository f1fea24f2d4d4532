"""A denoiser's mean quality over a set of images."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._metrics import mse, psnr, ssim
from jaxshrink.fitting._examples import Example, Examples
from jaxshrink.fitting._objective import accumulate, noisy_and_restored
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import _devices
from jaxshrink.runtime._compile import tuned_jit

METRICS = ("mse", "psnr", "ssim")


@tuned_jit("noise", "mesh")
def _chunk_scores(noise: NoiseModel, mesh: Mesh, shared: Any, chunk: Example) -> Array:
    def local(shared: tuple[Denoiser, float], chunk: Example) -> Array:
        model, data_range = shared

        def score(example: Example) -> Array:
            pair = noisy_and_restored(model, noise, example)[1], example.image
            scaled = [
                metric(*pair, data_range=data_range, channel_axis=-1) for metric in (psnr, ssim)
            ]
            scores = jnp.stack([mse(*pair, channel_axis=-1), *scaled])
            return jnp.where(example.weight > 0, scores, 0)

        return _devices.map_items(score, chunk, chunk.image[0].size).sum(0)

    return _devices.per_device(local, mesh, "sum")(shared, chunk)


def mean_scores(
    model: Denoiser, examples: Examples, noise: NoiseModel, data_range: float
) -> dict[str, float]:
    shared = jax.device_get(model), float(data_range)
    total = accumulate(_chunk_scores(noise, examples.mesh, shared, chunk) for chunk in examples)
    return dict(zip(METRICS, (total / len(examples)).tolist(), strict=True))

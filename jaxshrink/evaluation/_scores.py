"""A denoiser's mean quality over a set of images."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._metrics import SSIM_WINDOW, ssim_map
from jaxshrink.fitting import (
    Example,
    Examples,
    accumulate,
    can_be_framed,
    map_examples,
    noisy_and_restored,
)
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import per_device, tuned_jit

METRICS = ("mse", "psnr", "ssim")


@tuned_jit("noise", "mesh")
def _chunk_scores(noise: NoiseModel, mesh: Mesh, shared: Any, chunk: Example) -> Array:
    def local(shared: tuple[Denoiser, float], chunk: Example) -> Array:
        model, data_range = shared

        def score(example: Example) -> Array:
            restored, clean = noisy_and_restored(model, noise, example)[1], example.image
            mse = jnp.mean((restored - clean) ** 2, where=example.inside())
            planes = [jnp.moveaxis(x, -1, 0) for x in (restored, clean)]
            similarity = jnp.moveaxis(ssim_map(planes[0], planes[1], data_range, 2), 0, -1)
            ssim = jnp.mean(similarity, where=example.inside(less=SSIM_WINDOW - 1))
            scores = jnp.stack([mse, 20 * jnp.log10(data_range) - 10 * jnp.log10(mse), ssim])
            return jnp.where(example.weight > 0, scores, 0)

        return map_examples(score, model, chunk).sum(0)

    return per_device(local, mesh, "sum")(shared, chunk)


def mean_scores(
    model: Denoiser, examples: Examples, noise: NoiseModel, data_range: float
) -> dict[str, float]:
    shared = jax.device_get(model), float(data_range)
    chunks = examples.chunks(model, framed=can_be_framed(noise))
    total = accumulate(_chunk_scores(noise, examples.mesh, shared, chunk) for chunk in chunks)
    return dict(zip(METRICS, (total / len(examples)).tolist(), strict=True))

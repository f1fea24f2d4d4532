"""A denoiser as a plug-and-play prior for deblurring and inpainting, trained end to end.

Half-quadratic splitting alternates a closed-form data step with a denoising step. The
weights and noise levels of the unrolled steps are trained together with the denoiser.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from skimage import restoration

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, keep, main, psnr, scored_panels, table

NOISE, ITERATIONS, KEPT = 4.0, 8, 0.3
BLUR = np.exp(-np.add.outer(*[np.arange(-6, 7) ** 2] * 2) / (2 * 1.6**2))
BLUR /= BLUR.sum()


class Problem(NamedTuple):
    """y = A x + noise, where A is diagonal on pixels or on frequencies."""

    y: Any
    diagonal: Any
    start: Any


def blurred(key: Any, clean: Any) -> Problem:
    kernel = np.pad(BLUR, [(0, n - len(BLUR)) for n in clean.shape[-2:]])
    response = np.fft.rfft2(np.roll(kernel, (-6, -6), (0, 1))).real
    y = js.noise.Gaussian().corrupt(key, jnp.fft.irfft2(response * jnp.fft.rfft2(clean)), NOISE)
    return Problem(y, response, y)


def deblurring_step(problem: Problem, prior: Any, weight: Any) -> Any:
    spectrum = problem.diagonal * jnp.fft.rfft2(problem.y) + weight * jnp.fft.rfft2(prior)
    return jnp.fft.irfft2(spectrum / (problem.diagonal**2 + weight))


def masked(key: Any, clean: Any) -> Problem:
    first, second = jax.random.split(key)
    mask = jax.random.bernoulli(first, KEPT, clean.shape).astype(clean.dtype)
    y = mask * js.noise.Gaussian().corrupt(second, clean, NOISE)
    sums = [
        jax.vmap(lambda x: jax.scipy.signal.convolve(x, jnp.asarray(BLUR) ** 3, "same"))(x)
        for x in (y, mask)
    ]
    return Problem(y, mask, sums[0] / (sums[1] + 1e-20))


def inpainting_step(problem: Problem, prior: Any, weight: Any) -> Any:
    return (problem.y + weight * prior) / (problem.diagonal + weight)


class Unrolled(nnx.Module):
    def __init__(self, data_step: Callable[..., Any]) -> None:
        self.data_step = data_step
        self.prior = js.nn.Denoise(js.load("generic", levels=3, beta=6.0))
        sigmas = jnp.geomspace(30, 6, ITERATIONS)
        self.schedule = nnx.Param(jnp.log(jnp.stack([sigmas, 0.25 * (NOISE / sigmas) ** 2], 1)))

    def __call__(self, problem: Problem) -> Any:
        denoiser = self.prior.denoiser

        def iterate(x: Any, step: Any) -> tuple[Any, None]:
            return denoiser(self.data_step(problem, x, step[1]), step[0]), None

        return jax.lax.scan(iterate, problem.start, jnp.exp(self.schedule[...]))[0]


@nnx.jit
def train_step(model: Unrolled, optimizer: Any, problem: Problem, clean: Any) -> None:
    optimizer.update(model, nnx.grad(lambda m: jnp.log(jnp.mean((m(problem) - clean) ** 2)))(model))


def wiener(problem: Problem, balance: float) -> np.ndarray:
    return np.stack(
        [restoration.wiener(y, BLUR, balance, clip=False) for y in np.asarray(problem.y)]
    )


def run(steps: int = 80, crop: int = 176, out: Path = RESULTS / "inverse") -> None:
    """A denoiser as a plug-and-play prior for deblurring and inpainting, trained end to end.

    Args:
        steps: how many steps of Adam to take on the embedded training images.
        crop: the side of the test crops, from 16 to 190. Training crops are half as wide.
        out: where the results go.
    """
    train, test = (
        jnp.stack(list(js.dataset("embedded", split, crop=side)))
        for split, side in (("train", max(crop // 4 * 2, 16)), ("test", crop // 2 * 2))
    )

    def score(images: Any, clean: Any = test) -> float:
        return float(np.mean(list(map(psnr, images, clean))))

    rows, solve = [], nnx.jit(lambda model, problem: model(problem))
    for task, observe, data_step in [
        ("deblurring", blurred, deblurring_step),
        ("inpainting", masked, inpainting_step),
    ]:
        problem, model = observe(KEY, test), Unrolled(data_step)
        if task == "deblurring":
            known = observe(KEY, train)
            balance = max(np.geomspace(1e-3, 1, 25), key=lambda b: score(wiener(known, b), train))
            results = {"observed": problem.y, "tuned Wiener": wiener(problem, balance)}
        else:
            results = {"observed": problem.y, "weighted average": problem.start}
        results["plug and play"] = solve(model, problem)
        optimizer = nnx.Optimizer(
            model, optax.adam(optax.cosine_decay_schedule(0.1, steps)), wrt=nnx.Param
        )
        for key in jax.random.split(KEY, steps):
            train_step(model, optimizer, observe(key, train), train)
        results["trained"] = solve(model, problem)
        rows += [[task, name, score(images)] for name, images in results.items()]
        keep(
            out, task, scored_panels(np.asarray(test[1]), {n: x[1] for n, x in results.items()}, 5)
        )
    table(out, "inverse", ["task", "method", "PSNR (dB)"], rows)


if __name__ == "__main__":
    main(run)

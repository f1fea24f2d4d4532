"""How time and memory grow with the image, the batch, the gradient and the data set."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

import jaxshrink as js
from experiments._support import peers
from experiments._support.common import KEY, RESULTS, main, table
from experiments._support.timing import in_new_process, machine, peak_megabytes, steady, timed

SIGMA = 25.0
# The sides of the usual image and of the huge one, and the sizes of the two data sets.
SIDE, HUGE_SIDE, FILES = 512, 10_000, (20, 200)


def picture(*shape: int) -> np.ndarray:
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    image *= SIGMA
    return image


def ratios(method: str) -> list[list[Any]]:
    small = picture(SIDE, SIDE)

    def ours(image: np.ndarray = small) -> np.ndarray:
        return np.asarray(js.denoise(image, SIGMA, method=method))

    one, stationary, decimated = steady(
        ours,
        lambda: peers.stationary(small, SIGMA, 3.0),
        lambda: peers.wavelet(small, SIGMA, "db1"),
    )
    rows = [
        [f"{SIDE}², NumPy in and out", f"{1e3 * one:.1f} ms"],
        ["PyWavelets' stationary pipeline", f"{1e3 * stationary:.0f} ms, {stationary / one:.1f}×"],
        ["scikit-image's `denoise_wavelet`", f"{1e3 * decimated:.1f} ms, {decimated / one:.1f}×"],
    ]
    for name, large in {
        f"{8 * SIDE}²": picture(8 * SIDE, 8 * SIDE),
        "a batch of 64": picture(64, SIDE, SIDE),
    }.items():
        each, whole = steady(
            lambda: [ours() for _ in range(64)][-1], functools.partial(ours, large), repeats=3
        )
        rows.append([f"time per pixel of {name}, against {SIDE}²", f"{whole / each:.2f}×"])

    def loss(model: js.Denoiser, image: Any) -> Any:
        return (model(image, SIGMA) ** 2).mean()

    args = js.load(method), jax.device_put(small)
    programs = [
        jax.jit(f) for f in (loss, jax.value_and_grad(loss), jax.value_and_grad(loss, (0, 1)))
    ]
    forward, *backward = steady(*[functools.partial(f, *args) for f in programs])
    rows.append(["forward pass inside the caller's `jit`", f"{1e3 * forward:.1f} ms"])
    for name, seconds in zip(
        ("the parameters", "the parameters and the image"), backward, strict=True
    ):
        rows.append(
            [f"value and gradient in {name}", f"{1e3 * seconds:.1f} ms, {seconds / forward:.1f}×"]
        )
    return rows


def huge(method: str) -> list[Any]:
    image = picture(HUGE_SIDE, HUGE_SIDE)
    _, seconds = timed(lambda: js.denoise(image, method=method))
    name = f"{image.size / 1e6:g} megapixels of float32, σ estimated"
    return [name, f"{seconds:.1f} s, {peak_megabytes():.0f} MB"]


def sweep_cost(folder: str, count: int) -> list[Any]:
    def job(limit: int) -> js.SweepResult:
        images = js.dataset(folder, limit=limit)
        return js.sweep(["soft"], images, [SIGMA], key=KEY, train=images)

    job(2)
    _, seconds = timed(lambda: job(count))
    return [
        f"fit and sweep of `soft` on {count} files of 256²",
        f"{seconds:.1f} s, {peak_megabytes():.0f} MB",
    ]


def run(method: str = "generic", out: Path = RESULTS / "scaling") -> None:
    """How time and memory grow with the image, the batch, the gradient and the data set.

    Args:
        method: the method to time.
        out: where the table goes.
    """
    rows = [*in_new_process(ratios, method), in_new_process(huge, method)]
    with tempfile.TemporaryDirectory() as folder:
        photo = js.dataset(split="train", crop=256)[0].astype(np.uint8)
        for i in range(max(FILES)):
            Image.fromarray(np.roll(photo, i, 0)).save(Path(folder) / f"{i}.png")
        rows += [in_new_process(sweep_cost, folder, count) for count in FILES]
    table(out, f"scaling-{method}", [f"`{method}`", in_new_process(machine)], rows)


if __name__ == "__main__":
    main(run)

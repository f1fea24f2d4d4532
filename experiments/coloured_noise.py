"""Noise with a known spectrum: our methods, and bm3d given the same spectrum."""

import importlib.util
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, psnr, table
from jaxshrink.cli import check_choice

_Y, _X = np.indices((13, 13)) - 6
KERNELS = {
    "blur, 3×5": np.outer([1, 2, 1], [1, 4, 6, 4, 1]),
    "stripes, 1×13": 7 - abs(_X[:1]),
    "stripes, 31×1": np.ones((31, 1)),
    "diagonal wave": np.cos(_X + _Y) * np.exp(-(_X**2 + _Y**2) / 18),
    "pink": 1 / (np.hypot(_X, _Y) + 0.5) ** 1.5,
    "sharpened": np.array([[0, -1, 0], [-1, 6, -1], [0, -1, 0]]),
}


def block_matching(image: np.ndarray, sigma: float, kernel: np.ndarray) -> np.ndarray:
    vars(np).setdefault("trapz", np.trapezoid)  # bm3d still uses the old name.
    import bm3d

    taps = sigma / 255 * kernel / np.linalg.norm(kernel)
    return 255 * bm3d.bm3d(image / 255, abs(np.fft.fft2(taps, image.shape)) ** 2 * image.size)


def run(
    data: Path,
    split: str = "test",
    images: int = 6,
    sigma: float = 15.0,
    out: Path = RESULTS / "coloured",
) -> None:
    """Noise with a known spectrum: our methods, and bm3d given the same spectrum.

    Args:
        data: the folder that holds BSD68 and BSDS500.
        split: test for BSD68, or validation for choosing settings.
        images: how many images to take a crop of 256² from.
        sigma: the noise's standard deviation.
        out: where the table goes.
    """
    check_choice("split", split, ("test", "validation"))
    source = (data / "BSD68", None) if split == "test" else (data / "BSDS500", split)
    crops = js.dataset(*source, crop=256, limit=images)

    def given_the_kernel(method: Any) -> Any:
        return lambda x, s, kernel: js.denoise(
            x, s, method=method, noise=js.noise.Correlated(kernel)
        )

    methods = {
        "taken for white": lambda x, s, kernel: js.denoise(x, s),
        "estimated": lambda x, s, kernel: js.denoise(x),
        "weighted-slice": given_the_kernel("weighted-slice"),
        "cascade": given_the_kernel("cascade"),
    }
    if importlib.util.find_spec("bm3d"):
        methods["bm3d"] = block_matching
    rows = []
    for name, kernel in KERNELS.items():
        scores = []
        for index, clean in enumerate(crops):
            key = jax.random.fold_in(KEY, index)
            image = np.asarray(js.noise.Correlated(kernel).corrupt(key, clean, sigma))
            scores.append(
                [psnr(method(image, sigma, kernel), clean) for method in methods.values()]
            )
        rows.append([name, *np.mean(scores, 0)])
    table(out, "coloured", ["kernel", *methods], rows)


if __name__ == "__main__":
    main(run)

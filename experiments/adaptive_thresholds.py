"""The data-driven thresholds compared by method, wavelet, depth and window."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, psnr, table

METHODS = ("visu", "sure", "bayes", "bivariate", "neigh", "block", "hybrid")
NOISES = {"Gaussian 25": (js.noise.Gaussian(), 25.0), "speckle 0.2": (js.noise.Speckle(), 0.2)}
# For each field, the method that it is varied on, and its values.
SETTINGS: dict[str, tuple[str, tuple[Any, ...]]] = {
    "wavelet": ("bivariate", ("haar", "db4", "sym4", "coif2", "cdf9/7")),
    "levels": ("bivariate", (1, 2, 3, 4)),
    "window": ("neigh", (3, 5, 7)),
}


def run(data: Path, out: Path = RESULTS / "adaptive") -> None:
    """The data-driven thresholds compared by method, wavelet, depth and window.

    Args:
        data: the folder that holds Set12, of which 256 x 256 crops are used.
        out: where the results go.
    """
    clean = np.stack(list(js.dataset(data / "Set12", crop=256)))
    keys = jax.random.split(KEY, len(clean))
    corrupted = [
        (
            noise,
            sigma,
            np.stack([noise.corrupt(k, x, sigma) for k, x in zip(keys, clean, strict=True)]),
        )
        for noise, sigma in NOISES.values()
    ]

    @functools.cache
    def scores(method: str, **fields: Any) -> list[float]:
        model = js.load(method, **fields)
        results = [js.denoise(y, sigma, method=model, noise=noise) for noise, sigma, y in corrupted]
        return [float(np.mean(list(map(psnr, np.asarray(batch), clean)))) for batch in results]

    header = ["method", *NOISES, *(f"{name}, stationary" for name in NOISES)]
    table(out, "methods", header, [[m, *scores(m), *scores(m, stationary=True)] for m in METHODS])
    rows = [
        [method, f"{field} = {value}", *scores(method, **{field: value})]
        for field, (method, values) in SETTINGS.items()
        for value in values
    ]
    table(out, "settings", ["method", "setting", *NOISES], rows)


if __name__ == "__main__":
    main(run)

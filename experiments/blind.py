"""Fitting to one noisy image: against a fit to its clean version, and on unfamiliar images."""

from pathlib import Path

import numpy as np
import skimage.data

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, noisy, psnr, table

SIGMA = 25.0
CASES = [("per-scale", "camera")]
CASES += [(m, name) for m in ("cascade-deep", "cascade") for name in ("brick", "checkerboard")]


def run(out: Path = RESULTS / "blind") -> None:
    """Fitting to one noisy image: against a fit to its clean version, and on unfamiliar images.

    Args:
        out: where the table goes.
    """
    rows = []
    for method, name in CASES:
        clean = getattr(skimage.data, name)().astype(np.float32)
        image = noisy(clean, SIGMA, 1)
        models = [js.load(method), js.fit_blind(method, image, key=KEY).denoiser]
        if method == "per-scale":
            models.append(js.fit(method, [clean], sigmas=[SIGMA], key=KEY).denoiser)
        scores = [psnr(model(image, SIGMA), clean) for model in models]
        rows.append([f"`{method}`", name, *scores, *[""] * (3 - len(scores))])
    table(
        out,
        "blind",
        ["method", "image", "as shipped", "fitted blind", "fitted to the clean image"],
        rows,
    )


if __name__ == "__main__":
    main(run)

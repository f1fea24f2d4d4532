"""The accuracy of `estimate_sigma` on BSD68."""

from pathlib import Path
from typing import Any

import numpy as np
from skimage import restoration

import jaxshrink as js
from experiments._support.common import RESULTS, main, noisy, table

SIGMAS = (5, 10, 25, 50)
ESTIMATORS: dict[str, Any] = {
    "jaxshrink": js.estimate_sigma,
    "scikit-image": restoration.estimate_sigma,
}


def run(data: Path, out: Path = RESULTS / "noise") -> None:
    """The accuracy of estimate_sigma on BSD68.

    Args:
        data: the folder that holds BSD68.
        out: where the table goes.
    """
    images = js.dataset(data / "BSD68")
    rows = []
    for name, estimate in ESTIMATORS.items():
        errors = [
            [abs(float(estimate(noisy(x, s, i))) / s - 1) for s in SIGMAS]
            for i, x in enumerate(images)
        ]
        rows.append([name, *100 * np.mean(errors, 0)])
    table(out, "noise-level", ["mean error (%)", *(f"σ = {s}" for s in SIGMAS)], rows, digits=1)


if __name__ == "__main__":
    main(run)

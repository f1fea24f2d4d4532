"""Figure 1 of the shrinkage-and-TV paper, on the Shepp-Logan phantom at σ = 50."""

from pathlib import Path

import numpy as np
import skimage.data

import jaxshrink as js
from experiments._support.common import RESULTS, keep, main, noisy, scored_panels


def run(out: Path = RESULTS / "tv") -> None:
    """Figure 1 of the shrinkage-and-TV paper, on the Shepp-Logan phantom at sigma 50.

    Args:
        out: where the figure goes.
    """
    clean = (255 * skimage.data.shepp_logan_phantom()).astype(np.float32)
    image = noisy(clean, 50)
    results = {name: js.denoise(image, 50, method=name) for name in ("soft", "tv")}
    keep(out, "tv-comparison", scored_panels(clean, {"noisy": image} | results))


if __name__ == "__main__":
    main(run)

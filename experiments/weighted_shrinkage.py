"""Table II and figures 1 and 2 of the weighted-shrinkage paper, with the shipped rules."""

from pathlib import Path

import numpy as np

import jaxshrink as js
from experiments._support.common import RESULTS, keep, main, noisy, psnr, set12, table
from jaxshrink.evaluation import grid

METHODS = ("slice", "weighted-slice")
IMAGES = ("Barbara", "Boat", "House", "Lena", "Peppers")
PAPER = {
    10: ((34.19, 33.49, 35.53, 35.37, 33.84), (34.20, 33.52, 35.76, 35.44, 34.05)),
    15: ((31.95, 31.55, 33.52, 33.47, 31.73), (31.97, 31.64, 33.87, 33.64, 32.00)),
    20: ((30.36, 30.19, 32.11, 32.10, 30.20), (30.41, 30.29, 32.51, 32.29, 30.50)),
    25: ((29.09, 29.11, 30.95, 31.02, 29.04), (29.19, 29.22, 31.43, 31.19, 29.41)),
}


def run(data: Path, realisations: int = 3, out: Path = RESULTS / "weighted") -> None:
    """Table II and figures 1 and 2 of the weighted-shrinkage paper, with the shipped rules.

    Args:
        data: the folder that holds Set12.
        realisations: how many draws of the noise to average. The paper has 10.
        out: where the results go.
    """

    def score(method: str, clean: np.ndarray, sigma: float) -> float:
        draws = np.stack([noisy(clean, sigma, i) for i in range(realisations)])
        results = js.denoise(draws, sigma, method=method)
        return float(np.mean([psnr(result, clean) for result in results]))

    images, sigmas = [set12(data, name) for name in IMAGES], list(PAPER)
    scores = np.array([[[score(m, x, s) for x in images] for m in METHODS] for s in sigmas])
    rows = [
        [sigma, method, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, theirs, strict=True))]
        for sigma, by_method in zip(sigmas, scores, strict=True)
        for method, ours, theirs in zip(METHODS, by_method, PAPER[sigma], strict=True)
    ]
    table(out, "table2", ["σ", "method", *IMAGES], rows)

    figure, axes = grid(4, 2)
    paper = np.array(list(PAPER.values()))
    for (left, right), title, pick in [
        (axes[:2], "House", slice(2, 3)),
        (axes[2:], "Mean of five", slice(5)),
    ]:
        ours, theirs = scores[..., pick].mean(-1), paper[..., pick].mean(-1)
        left.plot(sigmas, ours, marker=".", label=METHODS)
        left.set(title=title, xlabel="σ", ylabel="PSNR (dB)")
        right.plot(
            sigmas, np.hstack([np.diff(ours), np.diff(theirs)]), marker=".", label=["ours", "paper"]
        )
        right.set(title=title, xlabel="σ", ylabel="gain from weighting (dB)", ylim=0)
        left.legend(), right.legend()
    keep(out, "weighted-gain", figure)

    figure, axes = grid(4, 4, (3, 3))
    for ax, band in zip(axes, (17, 25, 47, 65), strict=True):
        for method, style in zip(METHODS, ("--", "-"), strict=True):
            fields = vars(js.load(method))  # The paper counts bands from 1, at DC.
            ax.plot(fields["knots"][:-1], [0, *fields["values"][band - 2]], style, label=method)
        ax.axline((0, 0), slope=1, color="0.8", linewidth=1, zorder=0)
        ax.set(title=f"band {band}", xlabel="coefficient / σ")
    axes[0].legend()
    keep(out, "weighted-rules", figure)


if __name__ == "__main__":
    main(run)

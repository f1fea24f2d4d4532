"""Table I and figures 3 and 4 of the adaptive-lifting paper."""

import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxshrink as js
from experiments._support.common import RESULTS, keep, main, noisy, psnr, set12, table
from jaxshrink.denoisers import band_noise
from jaxshrink.evaluation import grid

LEVELS, SIGMAS = 5, (10, 20, 30, 50, 80)
IMAGES = ("Barbara", "Lena", "House", "Peppers")
PAPER = {
    "y03": (0.86, 0.51, 0.12, 0.51, 0.20, 0.03),
    "y02": (0.71, 0.48, 0.30, 0.54, 0.22, 0.16),
    "y01": (0.98, 0.55, 0.32, 0.58, 0.32, 0.17),
    "y13": (8.16, 8.71, 8.77, 8.84, 9.02, 9.17),
    "y12": (7.25, 7.57, 7.52, 7.61, 7.82, 7.77),
    "y11": (5.09, 5.56, 5.71, 5.64, 5.68, 5.84),
}


def level_errors(clean: Any, image: Any, edge: float) -> tuple[Any, Any]:
    """Per cent errors of equation 10, from the median of y03 and from y03's true level."""
    lifting = js.transforms.Lifting(levels=LEVELS, edge=edge)
    # The derivative along the noise is the noise alone, sent through the image's decisions.
    coefficients, noise = jax.jvp(lifting.analyse, (image,), (image - clean,))
    true = jnp.array([[band.std() for band in bands] for bands in noise.details])
    median = jnp.median(abs(coefficients.details[0][2])) / 0.6745
    errors = [band_noise(lifting.weights(coefficients), s) / true - 1 for s in (median, true[0, 2])]
    first, second = (100 * abs(e[:2, ::-1]).ravel() for e in errors)
    return first, second


def nine_seven(pixels: int) -> js.Denoiser:
    def rule(w: Any, level: int, log_pixels: Any) -> Any:
        return js.rules.soft(w, jnp.sqrt(2 * (log_pixels - level * math.log(4))))

    transform = js.transforms.DWT("cdf9/7", levels=LEVELS)
    return js.compose(rule, transform=transform, log_pixels=math.log(pixels))


def run(data: Path, out: Path = RESULTS / "lifting") -> None:
    """Table I and figures 3 and 4 of the adaptive-lifting paper.

    Args:
        data: the folder that holds Set12.
        out: where the results go.
    """
    images, lifting = {n: set12(data, n) for n in IMAGES}, js.load("lifting", levels=LEVELS)
    cases, errors = (
        [(n, s) for n in IMAGES[:2] for s in (30, 50, 80)],
        jax.jit(level_errors, static_argnums=2),
    )
    edge = vars(lifting)["edge"]
    found = np.array([errors(images[n] / s, noisy(images[n], s) / s, edge) for n, s in cases])
    rows = [
        [
            band,
            *(
                f"{a:.1f} / {b:.1f} ({c:.1f})"
                for (a, b), c in zip(found[..., i], paper, strict=True)
            ),
        ]
        for i, (band, paper) in enumerate(PAPER.items())
    ]
    table(out, "table1", ["band", *(f"{n} {s}" for n, s in cases)], rows)

    (figure, axes), rows = grid(8, 4, (3.1, 2.6)), []
    for (name, clean), top, bottom in zip(images.items(), axes[:4], axes[4:], strict=True):
        scores = []
        for label, model in {"lifting": lifting, "9/7": nine_seven(clean.size)}.items():
            results = [model(noisy(clean, sigma), sigma) for sigma in SIGMAS]
            scores.append(
                [[psnr(r, clean), float(js.ssim(r, clean, data_range=255))] for r in results]
            )
            for ax, curve in zip((top, bottom), np.transpose(scores[-1]), strict=True):
                ax.plot(SIGMAS, curve, marker=".", label=label)
        top.set(title=name, ylabel="PSNR (dB)")
        bottom.set(xlabel="σ", ylabel="SSIM")
        gain = np.subtract(*np.array(scores))
        rows.append(
            [
                name,
                *(
                    f"{g.min():+.{d}f} to {g.max():+.{d}f}"
                    for g, d in zip(gain.T, (2, 3), strict=True)
                ),
            ]
        )
    axes[0].legend()
    keep(out, "lifting-curves", figure)
    table(out, "gains", ["lifting over 9/7", "PSNR (dB)", "SSIM"], rows)


if __name__ == "__main__":
    main(run)

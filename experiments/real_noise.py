"""The default on real captures, on clean pictures and on white noise."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxshrink as js
from experiments._support.captures import pairs
from experiments._support.common import RESULTS, keep, main, noisy, psnr, table
from jaxshrink.cli import check_choice
from jaxshrink.evaluation import panels

PARTS = ("real", "clean", "white")
WHITE_SIGMAS = (5, 15, 25, 50)


def denoised(image: np.ndarray, **options: Any) -> np.ndarray:
    return np.asarray(js.denoise(image, channel_axis=-1 if image.ndim == 3 else None, **options))


def on_real_noise(folder: Path, out: Path) -> None:
    rows, shown = [], dict[str, Any]()
    for source in sorted(path for path in folder.iterdir() if path.is_dir()):
        scores = []
        for image, clean in pairs(source):
            results = image, denoised(image, noise="gaussian"), denoised(image)
            scores.append([psnr(result.clip(0, 255), clean) for result in results])
            for title, picture in [("noisy", image), ("denoised", results[2]), ("clean", clean)]:
                shown.setdefault(f"{source.name}, {title}", picture[:256, :256])
        rows.append([source.name, len(scores), *np.mean(scores, 0)])
    table(out, f"real-{folder.name}", ["set", "images", "noisy", "gaussian", "auto"], rows)
    keep(out, f"real-{folder.name}", panels(shown, 0, 255, 6))


def on_clean_pictures(sets: dict[str, Any], out: Path) -> None:
    rows = []
    for name, images in sets.items():
        # A picture that comes back exactly would make the mean infinite.
        scores = [min(psnr(denoised(image), image), 60) for image in images]
        rows.append([name, np.mean(scores), np.median(scores), np.min(scores)])
    table(out, "clean", ["clean set, PSNR up to 60 dB", "mean", "median", "least"], rows)


def on_white_noise(sets: dict[str, Any], out: Path) -> None:
    def loss(clean: np.ndarray, sigma: float, index: int) -> float:
        image = noisy(clean, sigma, index)
        return psnr(denoised(image, noise="gaussian"), clean) - psnr(denoised(image), clean)

    rows = [
        [name, *[np.mean([loss(x, s, i) for i, x in enumerate(images)]) for s in WHITE_SIGMAS]]
        for name, images in sets.items()
    ]
    table(out, "white", ["dB lost against gaussian", *[f"σ = {s}" for s in WHITE_SIGMAS]], rows, 3)


def run(
    data: Path, split: str = "test", parts: tuple[str, ...] = PARTS, out: Path = RESULTS / "real"
) -> None:
    """The default on real captures, on clean pictures and on white noise.

    Args:
        data: the folder that holds real, BSDS500, BSD68 and CBSD68.
        split: test, or validation for choosing settings.
        parts: any of real, clean and white.
        out: where the tables and the figure go.
    """
    check_choice("split", split, ("test", "validation"))
    for part in parts:
        check_choice("part", part, PARTS)
    if split == "test":
        sets = {
            name: js.dataset(data / name, colour=name[0] == "C") for name in ("CBSD68", "BSD68")
        }
    else:
        colours = {"colour": True, "grey": False}
        sets = {n: js.dataset(data / "BSDS500", split, colour=c) for n, c in colours.items()}
    if "real" in parts:
        on_real_noise(data / "real" / split, out)
    if "clean" in parts:
        on_clean_pictures(sets, out)
    if "white" in parts:
        on_white_noise(sets, out)


if __name__ == "__main__":
    main(run)

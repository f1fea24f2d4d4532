"""What finding the noise costs: time beside denoising, and memory at 100 megapixels."""

import tempfile
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, noisy, table
from experiments._support.timing import (
    command_seconds,
    in_new_process,
    machine,
    peak_megabytes,
    steady,
)

# The side of the images that are timed, and how many pieces of 500² make a side of the large one.
SIDE, PIECES = 512, 20


def photographed(clean: np.ndarray) -> np.ndarray:
    return np.asarray(js.noise.Camera().corrupt(KEY, clean, 12.0))


def command(source: Path, target: Path) -> tuple[float, float]:
    return command_seconds(source, target), peak_megabytes()


def large(channels: int) -> tuple[float, float]:
    """Seconds and megabytes that `jaxshrink denoise` takes for a JPEG of 100 megapixels."""
    piece = photographed(skimage.data.astronaut()[:500, :500, :channels])
    image = np.tile(piece.round().astype(np.uint8), (PIECES, PIECES, 1))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "large.jpg"
        Image.fromarray(image.squeeze()).save(source, quality=97, subsampling=0)
        return in_new_process(command, source, Path(folder) / "clean.jpg")


def run(channels: tuple[int, ...] = (1, 3), out: Path = RESULTS / "noise") -> None:
    """What finding the noise costs: time beside denoising, and memory at 100 megapixels.

    Args:
        channels: those of the large images; each takes minutes.
        out: where the tables go.
    """
    grey, colour = skimage.data.camera()[:SIDE, :SIDE, None], skimage.data.astronaut()[:SIDE, :SIDE]
    images = {
        f"{SIDE}² grey, white noise": noisy(grey, 15.0),
        f"{SIDE}² grey, a camera's": photographed(grey),
        f"{SIDE}² colour, white noise": noisy(colour, 15.0),
        f"{SIDE}² colour, a camera's": photographed(colour),
    }
    rows = []
    for name, image in images.items():
        found = js.estimate_noise(image, channel_axis=-1)
        estimating, denoising = steady(
            lambda x=image: js.estimate_noise(x, channel_axis=-1),  # type: ignore[misc]
            lambda x=image, n=found: js.denoise(x, channel_axis=-1, noise=n),  # type: ignore[misc]
            repeats=5,
        )
        rows.append([name, 1000 * estimating, 1000 * denoising, estimating / denoising])
    table(out, "cost", [machine(), "estimating (ms)", "denoising (ms)", "share"], rows)
    rows = [[count, *large(count)] for count in channels]
    table(out, "memory", [f"channels of {PIECES**2 / 4:g} megapixels", "seconds", "MB"], rows, 0)


if __name__ == "__main__":
    main(run)

"""The sets of real captures: cameras and microscopes in `real`, and stacks in `instruments`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxshrink as js


class Scene(NamedTuple):
    frames: np.ndarray  # noisy exposures, along the first axis
    clean: np.ndarray  # the reference for the first of them
    peak: float  # the range for its PSNR

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.clean.ndim == 3 else None

    def psnr(self, image: Any) -> float:
        return float(js.psnr(np.ravel(image), self.clean.ravel(), data_range=self.peak))


def pairs(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The noisy and the clean image of each pair. Grey ones have no axis of channels."""
    sets = [js.dataset(folder / kind, colour=True) for kind in ("noisy", "clean")]
    for image, clean in zip(*sets, strict=True):
        grey = np.ptp(image, axis=-1).max() == 0
        yield (image[..., 0], clean[..., 0]) if grey else (image, clean)


def real_scenes(folder: Path) -> list[Scene]:
    return [Scene(noisy[None], clean, 255.0) for noisy, clean in pairs(folder)]


def instrument_scenes(data: Path, split: str) -> dict[str, list[Scene]]:
    """Each instrument's scenes."""
    paths = sorted((data / "instruments").glob(f"*/{split}.npz"))
    if not paths:
        raise FileNotFoundError(f"{data} has no instruments/NAME/{split}.npz; check --data")
    stored = {path.parent.name: np.load(path) for path in paths}
    return {
        name: list(map(Scene, file["noisy"], file["clean"], file["peak"].tolist()))
        for name, file in stored.items()
    }

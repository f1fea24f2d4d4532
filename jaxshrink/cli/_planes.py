"""The parts of a picture that are denoised together."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxshrink.io import Picture, find_images


def expand(source: Path) -> list[Path]:
    if not source.exists():
        raise FileNotFoundError(f"there is no file or folder {source}; check the path")
    return find_images(source) if source.is_dir() else [source]


def units(picture: Picture, volume: bool) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """Each (channels, *spatial) array that has its own σ, and its index in `picture.planes()`."""
    planes = picture.planes(volume=volume)
    depth = planes.ndim - 1 - (volume + sum(axis in picture.axes for axis in "YX"))
    channels = picture.without_alpha(planes.shape[depth])
    for index in np.ndindex(planes.shape[:depth]):
        plane, rest = planes[index], channels
        if picture.colour == "rgb":
            rest = channels[3:]
            # Grey saved as RGB has the same noise three times, which colour denoising would keep.
            grey = np.array_equal(plane[0], plane[1]) and np.array_equal(plane[0], plane[2])
            yield (*index, slice(3)), plane[: 1 if grey else 3]
        for channel in rest:
            yield (*index, slice(channel, channel + 1)), plane[channel : channel + 1]


def summary(found: list[dict[str, float]]) -> str:
    parts = []
    for name in found[0]:
        low, high = (f"{pick(f[name] for f in found):.4g}" for pick in (min, max))
        parts.append(f"{name.replace('_', ' ')} {low if low == high else f'{low} to {high}'}")
    return ", ".join(parts)

"""A picture's units as exposures of one scene, for --frames."""

import dataclasses
from typing import Any

import numpy as np

from jaxshrink.cli.files._planes import Unit
from jaxshrink.formats import Picture


@dataclasses.dataclass(frozen=True)
class Exposures:
    """Units that differ only in their place along the axis of frames."""

    units: list[Unit]

    @property
    def needs_doubles(self) -> bool:
        return self.units[0].needs_doubles

    def values(self) -> np.ndarray:
        return np.stack([unit.values() for unit in self.units])

    def valid(self) -> np.ndarray | None:
        masks = [unit.valid() for unit in self.units]
        if all(mask is None for mask in masks):
            return None
        everywhere = np.ones(self.units[0].pixels.shape, bool)
        return np.stack([everywhere if mask is None else mask for mask in masks])

    @property
    def axes(self) -> dict[str, Any]:
        """Those of `values`, as `denoise` takes them."""
        return {"frame_axis": 0, "channel_axis": 1, "spatial_dims": self.units[0].pixels.ndim - 1}


def frame_axis(picture: Picture, volume: bool) -> int | None:
    """Which entry of a unit's `index` counts the frames: time, or else the innermost stack axis."""
    letters = [letter for letter in picture.axes if letter not in "YXS"]
    sizes = [
        n
        for letter, n in zip(picture.axes, picture.pixels.shape, strict=True)
        if letter not in "YXS"
    ]
    if volume and (depth := picture.depth_axis()) is not None:
        place = sum(letter not in "YXS" for letter in picture.axes[:depth])
        del letters[place], sizes[place]
    stacks = [k for k, letter in enumerate(letters) if sizes[k] > 1 and letter != "C"]
    return next((k for k in stacks if letters[k] == "T"), stacks[-1] if stacks else None)


def exposures(units: list[Unit], axis: int) -> list[Exposures]:
    groups: dict[Any, list[Unit]] = {}
    for unit in units:
        others = unit.index[:axis] + unit.index[axis + 1 :]
        groups.setdefault((others, unit.samples.start), []).append(unit)
    # An RGB frame that happens to be grey still needs the channels that the others have.
    return [
        Exposures([dataclasses.replace(u, channels=max(u.channels for u in group)) for u in group])
        for group in groups.values()
    ]

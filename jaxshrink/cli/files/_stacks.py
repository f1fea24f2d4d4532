"""A picture's units in groups: as the channels of one image, or as exposures of one scene."""

import dataclasses
from typing import Any

import numpy as np

from jaxshrink.cli.files._planes import Unit
from jaxshrink.formats import Picture


@dataclasses.dataclass(frozen=True)
class Stacked:
    """Units of one shape along a first axis, as the exposures of one scene are."""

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
        everywhere = np.broadcast_to(True, self.units[0].shape)
        return np.stack([everywhere if mask is None else mask for mask in masks])

    @property
    def axes(self) -> dict[str, Any]:
        """Those of `values`, as `denoise` takes them."""
        return {"frame_axis": 0, "channel_axis": 1, "spatial_dims": len(self.units[0].shape) - 1}


@dataclasses.dataclass(frozen=True)
class Channels:
    """Units of one channel each that are denoised together. It can stand in for a `Unit`."""

    units: list[Unit]

    @property
    def channels(self) -> int:
        return len(self.units)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.channels, *self.units[0].shape[1:])

    @property
    def needs_doubles(self) -> bool:
        return self.units[0].needs_doubles

    def values(self) -> np.ndarray:
        return Stacked(self.units).values()[:, 0]

    def valid(self) -> np.ndarray | None:
        valid = Stacked(self.units).valid()
        return None if valid is None else valid[:, 0]

    def store(self, values: np.ndarray) -> None:
        for unit, plane in zip(self.units, values, strict=True):
            unit.store(plane[None])


def with_channels_joined(units: list[Unit]) -> list[Unit | Channels]:
    """Channels are a pixel's samples, a file's axis of channels, or a NIfTI's further volumes."""
    groups: dict[Any, list[Unit]] = {}
    for unit in units:
        letters = [letter for letter, _ in _stack_axes(unit.picture, unit.volume)]
        apart = "Z" if unit.picture.format == "nifti" else set(letters) - {"C"}
        place = tuple(k for k, letter in zip(unit.index, letters, strict=True) if letter in apart)
        is_colour = unit.samples.start is None
        groups.setdefault(unit.index if is_colour else (place,), []).append(unit)
    return [Channels(group) if len(group) > 1 else group[0] for group in groups.values()]


def _stack_axes(picture: Picture, volume: bool) -> list[tuple[str, int]]:
    """The letter and the length of each axis that a unit's `index` runs along."""
    depth = picture.depth_axis() if volume else None
    axes = zip(picture.axes, picture.pixels.shape, strict=True)
    return [(letter, n) for k, (letter, n) in enumerate(axes) if letter not in "YXS" and k != depth]


def frame_axis(picture: Picture, volume: bool) -> int | None:
    """Which entry of a unit's `index` counts the frames: time, or else the innermost stack axis."""
    axes = _stack_axes(picture, volume)
    stacks = [k for k, (letter, n) in enumerate(axes) if n > 1 and letter != "C"]
    return next((k for k in stacks if axes[k][0] == "T"), stacks[-1] if stacks else None)


def exposures(units: list[Unit], axis: int) -> list[Stacked]:
    groups: dict[Any, list[Unit]] = {}
    for unit in units:
        others = unit.index[:axis] + unit.index[axis + 1 :]
        groups.setdefault((others, unit.samples.start), []).append(unit)
    # An RGB frame that happens to be grey still needs the channels that the others have.
    return [
        Stacked([dataclasses.replace(u, channels=max(u.channels for u in group)) for u in group])
        for group in groups.values()
    ]

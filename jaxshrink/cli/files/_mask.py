"""The file that --mask names."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxshrink.formats import Picture, to_values


def with_mask(picture: Picture, mask: Picture, path: Path) -> Picture:
    """The mask is one image for all slices, or has the picture's last stack axes too."""
    colours = (
        mask.planes()[..., mask.without_alpha(mask.samples), :, :]
        if "Y" in mask.axes
        else mask.planes()
    )
    values = to_values(colours, mask)
    samples = -3 if "Y" in mask.axes else -2
    valid = ((values != 0) & ~np.isnan(values)).any(samples, keepdims=True)
    combined = np.ones(picture.pixels.shape, bool) if picture.mask is None else picture.mask.copy()
    planes = picture.as_planes(combined)
    fits = valid.ndim <= planes.ndim and valid.shape[samples + 1 :] == planes.shape[samples + 1 :]
    if not fits or any(
        n not in (1, m) for n, m in zip(valid.shape[::-1], planes.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"the mask {path} has the shape {mask.pixels.shape}, and the image "
            f"{picture.pixels.shape}; give one of the same size"
        )
    planes &= valid
    return dataclasses.replace(picture, mask=combined)

"""Raw sensor frames, whose neighbouring pixels lie behind different colour filters."""

from typing import Any

import numpy as np

from jaxshrink._arrays import namespace
from jaxshrink.noise.estimation._sampling import cut_windows, grid_counts

_SIDE, _WINDOWS = 16, 64


def is_mosaic(image: Any) -> Any:
    """Whether most windows of a (1, height, width) image have a strong 2×2 pattern."""
    xp = namespace(image)
    counts = grid_counts([n - _SIDE + 1 for n in image.shape[1:]], _WINDOWS)
    windows = cut_windows(image, [_SIDE, _SIDE], counts).reshape(-1, _SIDE, _SIDE)
    windows = windows.astype(xp.result_type(np.float32, image.dtype))
    windows = windows - windows.min()
    windows = windows / xp.where(windows.max() > 0, windows.max(), 1)
    # A mean over 2×2 blocks of each of the three differences within a block.
    blocks = windows.reshape(-1, _SIDE // 2, 2, _SIDE // 2, 2)
    a, b, c, d = (blocks[:, :, i, :, j] for i in (0, 1) for j in (0, 1))
    differences = xp.stack([a - b + c - d, a + b - c - d, a - b - c + d])
    pattern, spread = differences.mean((2, 3)) ** 2, differences.var((2, 3))
    # Stripes and slopes show in one or two of them, and a Bayer filter in the diagonal one too.
    strong = (pattern.sum(0) > spread.sum(0) / 2) & (pattern[2] > spread[2] / 8)
    return (strong.sum() > (spread.sum(0) > 0).sum() / 2) & strong.any()


def sorted_by_filter(image: Any, mosaic: Any, *, undo: bool = False) -> Any:
    """If `mosaic`, the four filters' pixels as four quarters, which mirror each other."""
    xp = namespace(image, mosaic)
    if xp is np and not mosaic:
        return image
    for axis in (1, 2):
        unchanged = np.arange(image.shape[axis])
        order = np.concatenate([unchanged[::2], unchanged[1::2][::-1]])
        index = xp.where(mosaic, order.argsort() if undo else order, unchanged)
        image = xp.take(image, index, axis)
    return image

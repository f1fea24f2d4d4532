"""NumPy's .npy files."""

import io
import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxshrink.formats.common import Picture, Refusal, check_size, plain_axes

_LONGEST_HEADER = 2**16


def read(path: Path, max_pixels: int, channel_axis: int | None = None) -> list[Picture]:
    # From a copy of the start, so that a wrong header length cannot ask for gigabytes.
    with path.open("rb") as whole, io.BytesIO(whole.read(_LONGEST_HEADER)) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise Refusal("it holds pickled objects, which can run code; save a numeric array")
    if dtype.kind not in "biuf" or not shape or 0 in shape:
        raise Refusal(f"it holds {dtype}{list(shape)}; save a non-empty array of real numbers")
    if channel_axis is None and len(shape) > 2 and shape[-1] <= 4:
        channel_axis = -1
    if channel_axis is None:
        axes, samples = plain_axes(len(shape)), 1
    elif len(shape) > 1 and -len(shape) <= channel_axis < len(shape):
        others, at = plain_axes(len(shape) - 1), channel_axis % len(shape)
        axes, samples = others[:at] + "S" + others[at:], shape[at]
    else:
        raise Refusal(f"its shape {shape} has no channel axis {channel_axis}; check --channel-axis")
    check_size(math.prod(shape) // samples, max_pixels)
    pixels = np.load(path, mmap_mode="r", allow_pickle=False)
    return [Picture(pixels, axes, {1: "grey", 3: "rgb"}.get(samples, "other"), format="npy")]


def write(file: BinaryIO, pictures: list[Picture]) -> list[str]:
    np.save(file, pictures[0].pixels)
    return []

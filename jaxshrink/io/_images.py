"""Finding, reading and writing image files of every supported format."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxshrink.io._atomic import atomic
from jaxshrink.io._picture import MAX_PIXELS, Picture, check_size, upright

_SUFFIXES = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".webp": "webp",
    ".bmp": "bmp",
    ".npy": "npy",
}
_SIGNATURES = {
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "webp": (b"RIFF",),
    "bmp": (b"BM",),
    "npy": (b"\x93NUMPY",),
}


def find_images(folder: Path) -> list[Path]:
    """The image files in and below a folder, in order. Hidden files and folders are skipped."""
    found = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _SUFFIXES
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not found:
        raise ValueError(f"{folder} holds no images; files must end in {', '.join(_SUFFIXES)}")
    return found


def format_for(path: Path) -> str:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot tell the format of {path}; end it in {', '.join(_SUFFIXES)}")
    return _SUFFIXES[path.suffix.lower()]


def read_image(
    path: Path, *, max_pixels: int = MAX_PIXELS, channel_axis: int | None = None
) -> list[Picture]:
    """The file's pictures: one, unless it is a TIFF with several series.

    The format is taken from the content, not the name. `channel_axis` is for .npy files.
    """
    from jaxshrink.io import _raster, _tiff

    with path.open("rb") as file:
        start = file.read(8)
    kind = next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)
    try:
        if kind is None:
            raise ValueError("it is no PNG, JPEG, TIFF, WebP, BMP or plain .npy; convert it to one")
        if kind == "tiff":
            return _tiff.read(path, max_pixels)
        if kind == "npy":
            return [_read_array(path, max_pixels, channel_axis)]
        return [_raster.read(path, kind, max_pixels)]
    # Decoders raise errors of many types on damaged data. Ours are the ones with a remedy.
    except Exception as error:
        ours = type(error) is ValueError and "; " in str(error)
        reason = error if ours else f"it is truncated or damaged ({error}); restore a copy"
        raise ValueError(f"cannot read {path}: {reason}") from error


def _read_array(path: Path, max_pixels: int, channel_axis: int | None) -> Picture:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which can run code; save a numeric array")
    if dtype.kind not in "biuf" or not shape or 0 in shape:
        raise ValueError(f"it holds {dtype}{list(shape)}; save a non-empty array of real numbers")
    if channel_axis is None and len(shape) > 2 and shape[-1] <= 4:
        channel_axis = -1
    if channel_axis is not None and not (
        len(shape) > 1 and -len(shape) <= channel_axis < len(shape)
    ):
        raise ValueError(
            f"its shape {shape} has no channel axis {channel_axis}; check --channel-axis"
        )
    axes = list(("Q" * len(shape) + "YX")[-(len(shape) - (channel_axis is not None)) :])
    samples = 1 if channel_axis is None else shape[channel_axis]
    if channel_axis is not None:
        axes.insert(channel_axis % len(shape), "S")
    check_size((np.prod(shape, dtype=object) // samples,), max_pixels)
    pixels = np.load(path, mmap_mode="r", allow_pickle=False)
    return Picture(pixels, "".join(axes), {1: "grey", 3: "rgb"}.get(samples, "other"))


def check_writable(path: Path, pictures: list[Picture]) -> None:
    """Refuse a format that would lose pages, depth or channels."""
    from jaxshrink.io import _raster

    kind = format_for(path)
    if kind != "tiff" and len(pictures) > 1:
        raise ValueError(f"only TIFF can hold these {len(pictures)} images; write a .tif")
    if kind == "tiff" and "Y" not in pictures[0].axes:
        raise ValueError("TIFF cannot hold a 1-D signal; write a .npy")
    if kind not in ("tiff", "npy"):
        _raster.check_fits(pictures[0], kind)


def write_image(path: Path, pictures: list[Picture], *, overwrite: bool = False) -> None:
    from jaxshrink.io import _raster, _tiff

    check_writable(path, pictures)
    kind, first = format_for(path), pictures[0]
    with atomic(path, overwrite=overwrite) as temporary:
        if kind == "tiff":
            _tiff.write(temporary, pictures)
        elif kind == "npy":
            with temporary.open("wb") as file:
                y, x = first.axes.find("Y"), first.axes.find("X")
                np.save(file, upright(first.pixels, first.orientation, y, x))
        else:
            if first.native.get("inverted"):  # Only TIFF can say that zero is white.
                first = dataclasses.replace(first, pixels=~first.pixels)
            _raster.write(temporary, first, kind)

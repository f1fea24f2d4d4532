"""Restating a picture for another format than its own, and naming what that format drops."""

import dataclasses

import numpy as np

from jaxshrink.formats._detect import NAMES
from jaxshrink.formats.common._exif import says_more_than_orientation
from jaxshrink.formats.common._picture import Picture, upright
from jaxshrink.formats.common._values import as_floats, quantise, stretch

# In these a picture has to look the same. In the others, its numbers have to be the same.
_FOR_VIEWING = ("png", "jpeg", "webp", "bmp", "pnm")
_HOLDS = {
    "png": {"icc", "dpi", "exif", "xmp"},
    "jpeg": {"icc", "dpi", "exif", "xmp"},
    "tiff": {"icc", "dpi", "exif", "xmp", "nodata"},
    "webp": {"icc", "exif", "xmp"},
    "bmp": {"icc", "dpi"},
    "pnm": {"maximum"},
}


def convert(picture: Picture, kind: str) -> tuple[Picture, list[str]]:
    """The picture as the writer of `kind` needs it, and what is lost on the way."""
    if picture.format == kind:
        return picture, []
    holds, dropped = _HOLDS.get(kind, set()), []
    if picture.scale is not None:
        picture = as_floats(picture, np.dtype(np.float64))
    if kind in _FOR_VIEWING and picture.pixels.dtype.kind in "bu":
        picture = _straight(_zero_as_black(picture))
        if picture.maximum is not None and "maximum" not in holds:
            pixels = stretch(picture.pixels, picture.maximum, picture.pixels.dtype)
            top = np.iinfo(pixels.dtype).max
            dropped.append(f"the range 0 to {picture.maximum}, which is now 0 to {top}")
            picture = dataclasses.replace(picture, pixels=pixels, maximum=None)
    if "exif" not in holds and picture.orientation != 1:
        y, x = picture.axes.index("Y"), picture.axes.index("X")
        pixels = upright(picture.pixels, picture.orientation, y, x)
        dpi = picture.dpi[::-1] if picture.dpi and picture.orientation > 4 else picture.dpi
        picture = dataclasses.replace(picture, pixels=pixels, dpi=dpi, orientation=1)

    said = {
        "icc": picture.icc and "the ICC profile",
        "dpi": picture.dpi and "the resolution",
        "exif": picture.exif and says_more_than_orientation(picture.exif) and "EXIF",
        "xmp": picture.xmp and "XMP",
        "nodata": picture.nodata is not None and f"the no-data value {picture.nodata}",
        "maximum": picture.maximum and f"that {picture.maximum} is full intensity",
        "inverted": picture.inverted and "that zero is white",
        "premultiplied": picture.premultiplied and "that alpha is premultiplied",
    }
    lost = [words for field, words in said.items() if words and field not in holds]
    lost += dict.fromkeys(picture.native_names)
    if lost:
        dropped.append(f"what is not carried over to {NAMES[kind]}: {', '.join(lost)}")
    return dataclasses.replace(picture, native=None), dropped


def _full_intensity(picture: Picture) -> int:
    dtype = picture.pixels.dtype
    return picture.maximum or (1 if dtype.kind == "b" else np.iinfo(dtype).max)


def _straight(picture: Picture) -> Picture:
    """Colours that are not multiplied by their alpha."""
    if not picture.premultiplied:
        return picture
    result = dataclasses.replace(picture, pixels=picture.pixels.copy(), premultiplied=False)
    samples, full = result.interleaved(), _full_intensity(picture)
    opacity = np.maximum(samples[..., picture.alpha[0]], 1) / full
    for channel in picture.without_alpha(picture.samples):
        colour = np.minimum(samples[..., channel] / opacity, full)
        samples[..., channel] = quantise(colour, samples.dtype)
    return result


def _zero_as_black(picture: Picture) -> Picture:
    if not picture.inverted:
        return picture
    result = dataclasses.replace(picture, pixels=picture.pixels.copy(), inverted=False)
    samples = result.interleaved()
    grey = samples[..., 0]
    if grey.dtype.kind == "b":
        grey[...] = ~grey
    elif picture.premultiplied:  # White is then as bright as the pixel is opaque.
        opacity = samples[..., picture.alpha[0]]
        grey[...] = opacity - np.minimum(grey, opacity)
    else:
        grey[...] = _full_intensity(picture) - grey
    return result

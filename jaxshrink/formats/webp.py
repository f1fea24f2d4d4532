"""WebP, which is always written losslessly."""

from pathlib import Path
from typing import BinaryIO

from PIL import WebPImagePlugin

from jaxshrink.formats.common import Picture, _exif, _raster, check_size


def read(path: Path, max_pixels: int) -> list[Picture]:
    # Opening through the plug-in leaves the size limit to us, and Pillow's global one unchanged.
    with WebPImagePlugin.WebPImageFile(path) as image:
        check_size(image.width * image.height, max_pixels)
        if image.n_frames > 1:
            raise _raster.animated()
        icc, exif, xmp = (image.info.get(name) for name in ("icc_profile", "exif", "xmp"))
        return [_raster.picture(_raster.decode(image), "webp", icc=icc, exif=exif, xmp=xmp)]


def write(file: BinaryIO, pictures: list[Picture]) -> list[str]:
    (picture,) = pictures
    metadata = {"icc_profile": picture.icc, "exif": _exif.block(picture), "xmp": picture.xmp}
    file.write(_raster.encode(picture, "webp", lossless=True, exact=True, **metadata))
    return []

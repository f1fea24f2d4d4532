"""TIFF, with ImageJ, OME and GeoTIFF. A file is written again page by page, with its own tags.

Reading goes from directories (`_ifd`) to pages (`_tiff_decode`), and from stacks of pages
(`_tiff_stacks`, `_ome`) to pictures (`_tiff_read`). Writing is `_tiff_write`, then `_tiff_encode`.
"""

from jaxshrink.io._picture import Picture
from jaxshrink.io._tiff_read import read
from jaxshrink.io._tiff_write import write

__all__ = ["check", "read", "write"]


def check(pictures: list[Picture]) -> None:
    for picture in pictures:
        if "Y" not in picture.axes and picture.native is None:
            raise ValueError("TIFF cannot hold a 1-D signal; write a .npy")
        if picture.pixels.itemsize > 8:
            raise ValueError(f"TIFF cannot hold {picture.pixels.dtype.name} values; write a .npy")

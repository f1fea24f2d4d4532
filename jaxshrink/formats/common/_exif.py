"""EXIF, which is a TIFF directory: in a TIFF as part of a page, and elsewhere as a block."""

import io

from jaxshrink.formats.common._ifd import SHORT, Code, Directory, Reader, pack
from jaxshrink.formats.common._picture import Picture

PREFIX = b"Exif\0\0"
# Make, model, date, artist, copyright, and the exposure's and the position's directories.
OF_A_PHOTOGRAPH = {271, 272, 306, 315, 33432, Code.EXIF, Code.GPS}


def parse(block: bytes | None) -> Directory | None:
    """A block's main directory. Viewers ignore a broken block, and so does this."""
    try:
        return Reader(io.BytesIO((block or b"").removeprefix(PREFIX))).first_page()
    except (OSError, ValueError, KeyError):
        return None


def orientation_in(directory: Directory) -> int:
    value = directory.number(Code.ORIENTATION, 1)
    return int(value) if value in range(1, 9) else 1


def orientation(block: bytes | None) -> int:
    directory = parse(block)
    return orientation_in(directory) if directory else 1


def has_resolution(block: bytes | None) -> bool:
    directory = parse(block)
    return directory is not None and Code.X_RESOLUTION in directory.codes()


def says_more_than_orientation(block: bytes) -> bool:
    directory = parse(block)
    return directory is None or bool(directory.codes() - {Code.ORIENTATION})


def from_page(page: Directory) -> bytes | None:
    """What a TIFF page says of a photograph, as a block."""
    if not page.codes() & OF_A_PHOTOGRAPH:
        return None
    return pack([page.only({*OF_A_PHOTOGRAPH, Code.ORIENTATION, Code.SOFTWARE})])


def orientation_block(value: int) -> bytes | None:
    if value == 1:
        return None
    directory = Directory("<")
    directory.set(Code.ORIENTATION, SHORT, [value])
    return PREFIX + pack([directory])


def block(picture: Picture) -> bytes | None:
    """The block to write, with the prefix that JPEG needs."""
    if picture.exif:
        return PREFIX + picture.exif.removeprefix(PREFIX)
    return orientation_block(picture.orientation)

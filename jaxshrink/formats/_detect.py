"""Telling formats apart, by a file's name and by its first bytes."""

import gzip
import zlib
from pathlib import Path
from typing import IO

from jaxshrink.formats.common import Refusal

NAMES = {
    "png": "PNG",
    "jpeg": "JPEG",
    "tiff": "TIFF",
    "webp": "WebP",
    "bmp": "BMP",
    "pnm": "PGM/PPM",
    "nifti": "NIfTI",
    "fits": "FITS",
    "npy": ".npy",
}
_SUFFIXES = {
    "png": (".png",),
    "jpeg": (".jpg", ".jpeg", ".jpe", ".jfif", ".jif"),
    "tiff": (".tif", ".tiff", ".tf2", ".tf8", ".btf", ".ptif", ".gtif", ".gtiff", ".geotiff"),
    "webp": (".webp",),
    "bmp": (".bmp", ".dib"),
    "pnm": (".pgm", ".ppm", ".pnm"),
    "nifti": (".nii", ".nii.gz"),
    "fits": (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz", ".fz"),
    "npy": (".npy",),
}
USUAL_SUFFIXES = ".png, .jpg, .tif, .webp, .bmp, .pgm, .ppm, .nii, .nii.gz, .fits or .npy"

CAMERA_RAW = "camera raw; develop it to a 16-bit TIFF, as with darktable or RawTherapee"
_DICOM = "DICOM; convert it to NIfTI, as with dcm2niix"
_CZI = "Zeiss CZI; convert it to OME-TIFF, as with Bio-Formats' bfconvert"
_ND2 = "Nikon ND2; convert it to OME-TIFF, as with Bio-Formats' bfconvert"
_MRC = "MRC; convert it to TIFF, as with IMOD's mrc2tif"
_PAIR = "half of an Analyze or NIfTI pair; convert it to one .nii file, as with nib-convert"
_NETPBM = "PBM, PAM or PFM; convert it to PNG or TIFF"
_FOREIGN_SUFFIXES = {
    _DICOM: (".dcm", ".dicom", ".ima"),
    _CZI: (".czi",),
    _ND2: (".nd2",),
    _MRC: (".mrc", ".mrcs"),
    CAMERA_RAW: (".dng", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2", ".pef", ".srw"),
}

# Where a mark stands, the marks, and what they tell: a key of NAMES, or else what to do.
# The first match counts. DICOM and raw files can begin as a TIFF does, so they come before it.
_MARKS: list[tuple[int, tuple[bytes, ...], str]] = [
    (0, (b"\x89PNG",), "png"),
    (0, (b"\xff\xd8",), "jpeg"),
    (0, (b"\x93NUMPY",), "npy"),
    (0, (b"SIMPLE  =",), "fits"),
    (128, (b"DICM",), _DICOM),
    (0, (b"II*\0\x10\0\0\0CR", b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILMCCD"), CAMERA_RAW),
    (4, (b"ftypcrx ",), CAMERA_RAW),
    (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
    (8, (b"WEBP",), "webp"),
    (0, (b"BM",), "bmp"),
    (0, (b"P2", b"P3", b"P5", b"P6"), "pnm"),
    (344, (b"n+1\0",), "nifti"),
    (4, (b"n+2\0",), "nifti"),
    (344, (b"ni1\0",), _PAIR),
    (4, (b"ni2\0",), _PAIR),
    (0, (b"P1\n", b"P4\n", b"P7\n", b"PF\n", b"Pf\n"), _NETPBM),
    (0, (b"ZISRAWFILE",), _CZI),
    (0, (b"\xda\xce\xbe\x0a",), _ND2),
    (208, (b"MAP ",), _MRC),
]
_START = 348


def format_named(path: Path) -> str | None:
    name = path.name.lower()
    return next((kind for kind, ends in _SUFFIXES.items() if name.endswith(ends)), None)


def foreign_named(path: Path) -> str | None:
    """For the name of a format that is not read: what it is, and what to convert it to."""
    name = path.name.lower()
    return next((advice for advice, ends in _FOREIGN_SUFFIXES.items() if name.endswith(ends)), None)


def format_for(path: Path) -> str:
    """The format that an output's name asks for."""
    if kind := format_named(path):
        return kind
    if advice := foreign_named(path):
        raise ValueError(f"{path} names a format that is neither read nor written: {advice}")
    raise ValueError(f"cannot tell the format of {path}; end it in {USUAL_SUFFIXES}")


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_unpacked(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


def format_of(path: Path) -> str:
    """The format of a file's content."""
    try:
        with open_unpacked(path) as file:
            start = file.read(_START)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Refusal(f"it is truncated or damaged ({error}); restore a copy") from error
    found = next((kind for at, marks, kind in _MARKS if start.startswith(marks, at)), None)
    if found in NAMES and found not in ("nifti", "fits") and is_gzipped(path):
        raise Refusal("it is compressed with gzip; unpack it first")
    if found is not None and found in NAMES:
        return found
    if advice := found or foreign_named(path):
        raise Refusal(f"it is {advice}")
    if not start:
        raise Refusal("it is empty; restore a copy")
    if len(start) < _START and format_named(path):
        raise Refusal("it is truncated, or no image at all; restore a copy")
    raise Refusal(f"it is none of {', '.join(NAMES.values())}; convert it to one")

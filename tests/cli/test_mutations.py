"""Whatever happens to a file's bytes, the command ends in a result or in one clear line."""

import gzip
import os
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from jaxshrink.cli import Denoise, _terminal
from jaxshrink.formats import read_image
from tests.cli.files import ome_xml, packed_rows, plain_png, plain_tiff

ROUNDS = int(os.environ.get("JAXSHRINK_MUTATIONS", 40))
GREY = np.random.default_rng(0).integers(0, 256, (12, 16), "u1")
RGB, STACK = np.dstack([GREY, GREY[::-1], ~GREY]), np.stack([GREY, ~GREY])


def photo(path, mode="RGB", **options):
    exif = Image.Exif()
    exif.update({274: 6, 0x8769: {0x8827: 3200, 0x927C: b"maker's note"}})
    Image.fromarray(RGB).convert(mode).save(path, exif=exif.tobytes(), dpi=(72, 72), **options)


def geotiff(path):
    options = {"metadata": None, "compression": "zlib", "tile": (16, 16)}
    with tifffile.TiffWriter(path, bigtiff=True) as writer:
        writer.write(
            GREY / 2, predictor=True, extratags=[(42113, "s", 0, "0")], subifds=1, **options
        )
        writer.write(GREY[::2, ::2] / 2, subfiletype=1, **options)
        writer.write(GREY > 9, subfiletype=4, photometric="mask", **options)


def ome(path):
    link = '<TiffData FirstZ="{}" IFD="0" PlaneCount="2"><UUID FileName="{}">{}</UUID></TiffData>'
    xml = ome_xml(link.format(0, path, 1) + link.format(2, "b", 2), sizes="4 1 1", shape=GREY.shape)
    tifffile.imwrite(path, STACK, description=xml, metadata=None)


def palette(path):
    tags = {258: [2], 262: [3], 320: np.arange(12) * 5140}
    plain_tiff(path, GREY.shape, b"".join(packed_rows(GREY % 4, 2)), tags)


def nifti(path):
    pytest.importorskip("nibabel").Nifti1Image(STACK.T / 2, np.eye(4), dtype="i2").to_filename(path)


def fits(path, kind="ImageHDU"):
    module = pytest.importorskip("astropy.io.fits")
    hdu = getattr(module, kind)(GREY.astype("u2"))
    hdu.header["BLANK"] = 7
    hdu.writeto(path)


SEEDS = {
    "photo.png": photo,
    "keyed.png": lambda p: plain_png(p, RGB, 16, 2, [(b"tRNS", bytes(6)), (b"sBIT", b"\7\7\7")]),
    "palette.png": lambda p: photo(p, "P", transparency=3),
    "photo.jpg": photo,
    "progressive.jpg": lambda p: photo(p, progressive=True),
    "photo.webp": photo,
    "lossless.webp": lambda p: photo(p, "RGBA", lossless=True),
    "photo.bmp": photo,
    "palette.bmp": lambda p: photo(p, "P"),
    "photo.tif": photo,
    "ycbcr.tif": lambda p: photo(p, "YCbCr"),
    "jpeg.tif": lambda p: tifffile.imwrite(p, RGB, compression="jpeg"),
    "shaped.tif": lambda p: tifffile.imwrite(p, STACK, compression="lzw"),
    "imagej.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, truncate=True),
    "geo.tif": geotiff,
    "set.ome.tif": ome,
    "palette.tif": palette,
    "binary.ppm": photo,
    "text.pgm": lambda p: Path(p).write_bytes(b"P2\n# note\n3 2\n15\n0 1 2\n13 14 15\n"),
    "array.npy": lambda p: np.save(p, RGB / 2),
    "scan.nii": nifti,
    "scan.nii.gz": nifti,
    "sky.fits": fits,
    "sky.fz": lambda p: fits(p, "CompImageHDU"),
}


def mutated(data, rng):
    """A few bytes changed, or the end cut off. The blanks that pad FITS headers are spared."""
    data = bytearray(data)
    if rng.random() < 0.1:
        return data[: rng.integers(len(data))]
    places = [
        i for i in range(len(data)) if data[i : i + 2] != b"  " and any(data[i - 8 : i + 1] or b"1")
    ]
    for place in rng.choice(places, rng.integers(1, 4)):
        digit = chr(data[place]).isdigit() and rng.random() < 0.7
        choices = list(b"0123456789-") if digit else [0, 1, 127, 255, rng.integers(256)]
        data[place] = rng.choice(choices)
    return data


def with_right_checksums(png):
    """Otherwise no change would get as far as the decoder."""
    start = 8
    while (end := start + 8 + int.from_bytes(png[start : start + 4])) + 4 <= len(png):
        png[end : end + 4] = zlib.crc32(png[start + 4 : end]).to_bytes(4)
        start = end + 4
    return png


@pytest.mark.slow
@pytest.mark.parametrize("name", SEEDS)
def test_a_mutated_file_ends_in_a_result_or_one_line(name, cli, capsys):
    SEEDS[name](name)
    assert cli("denoise", name, "-o", "out-" + name, "--sigma", 9, "--method", "soft")[0] == 0
    original, rng = Path(name).read_bytes(), np.random.default_rng(zlib.crc32(name.encode()))
    for attempt in range(ROUNDS):
        if name.endswith(".gz") and attempt % 2:
            data = gzip.compress(mutated(gzip.decompress(original), rng))
        else:
            data = mutated(original, rng)
        Path(name).write_bytes(with_right_checksums(data) if name.endswith(".png") else data)
        target = Path(f"{attempt}-{name}" if attempt % 3 else f"{attempt}.tif")
        command = Denoise(inputs=[Path(name)], output=target, sigma=9, method="soft")

        tracemalloc.start()
        try:
            status = _terminal.guarded(command.run)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        lines = capsys.readouterr().err.splitlines()
        assert peak < 2**26, attempt
        assert target.exists() == (status == 0), attempt
        if status == 0:
            assert all(line.startswith(f"warning: {target}: ") for line in lines), attempt
            assert read_image(target), attempt
        else:
            (line,) = lines
            assert name in line, attempt
            assert "; " in line, attempt  # A remedy follows the cause.

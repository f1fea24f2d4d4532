"""What PNG, JPEG, WebP and BMP share: each is one flat image, which Pillow decodes."""

import io
from typing import Any

import numpy as np
from PIL import Image

from jaxshrink.formats.common import _exif
from jaxshrink.formats.common._picture import Picture
from jaxshrink.formats.common._refusals import Refusal

PALETTE = "palette written as RGB"


def animated() -> Refusal:
    return Refusal("it is animated; export its frames as separate files or a TIFF stack")


def decode(image: Image.Image) -> np.ndarray:
    """A palette cannot hold new values, so it becomes samples."""
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return np.asarray(image)


def picture(pixels: np.ndarray, kind: str, *, cmyk: bool = False, **fields: Any) -> Picture:
    samples = pixels.shape[2] if pixels.ndim == 3 else 1
    return Picture(
        pixels,
        "YXS"[: pixels.ndim],
        colour="cmyk" if cmyk else "rgb" if samples > 2 else "grey",
        alpha=(samples - 1,) if samples % 2 == 0 and not cmyk else (),
        orientation=_exif.orientation(fields.get("exif")),
        format=kind,
        **fields,
    )


def resolution(image: Image.Image) -> tuple[float, float] | None:
    x, y = map(float, image.info.get("dpi", (0, 0)))
    return (x, y) if x > 0 and y > 0 else None


def flat(picture: Picture) -> np.ndarray:
    """The pixels as (Y, X) or (Y, X, samples)."""
    pixels = picture.interleaved()
    return np.ascontiguousarray(pixels[..., 0] if picture.samples == 1 else pixels)


def encode(picture: Picture, kind: str, **options: Any) -> bytes:
    pixels = flat(picture)
    if picture.colour == "cmyk":
        image = Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    else:
        image = Image.fromarray(pixels)
    buffer = io.BytesIO()
    image.save(buffer, kind, **{name: v for name, v in options.items() if v is not None})
    return buffer.getvalue()

"""Image files, data sets and saved denoisers. A format's library is loaded on first use."""

from jaxshrink.io._archive import check_version, read_archive, write_archive
from jaxshrink.io._atomic import PARTIAL, atomic, refuse_existing, write_text
from jaxshrink.io._datasets import Dataset, content_digest, dataset, has_splits, random_crop
from jaxshrink.io._images import check_writable, find_images, format_for, read_image, write_image
from jaxshrink.io._picture import Picture, nominal_range, quantise, upright
from jaxshrink.io._saved import fingerprint, read_denoiser, save

__all__ = [
    "PARTIAL",
    "Dataset",
    "Picture",
    "atomic",
    "check_version",
    "check_writable",
    "content_digest",
    "dataset",
    "find_images",
    "fingerprint",
    "format_for",
    "has_splits",
    "nominal_range",
    "quantise",
    "random_crop",
    "read_archive",
    "read_denoiser",
    "read_image",
    "refuse_existing",
    "save",
    "upright",
    "write_archive",
    "write_image",
    "write_text",
]

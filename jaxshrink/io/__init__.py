"""Image files, data sets and saved denoisers. A format's library is loaded on first use."""

from jaxshrink.io._archive import check_version, read_archive, write_archive
from jaxshrink.io._atomic import PARTIAL, atomic, refuse_existing, write_text
from jaxshrink.io._datasets import Dataset, content_digest, dataset, has_splits, random_crop
from jaxshrink.io._folders import describe_left_out, search_folder
from jaxshrink.io._formats import format_for
from jaxshrink.io._images import Notes, check_writable, find_images, read_image, write_image
from jaxshrink.io._picture import Picture, nominal_range, upright
from jaxshrink.io._saved import (
    MissingCode,
    fingerprint,
    holds_code,
    read_denoiser,
    read_parameters,
    save,
    structure_digest,
)
from jaxshrink.io._values import as_floats, has_data, quantise, to_pixels, to_values

__all__ = [
    "PARTIAL",
    "Dataset",
    "MissingCode",
    "Notes",
    "Picture",
    "as_floats",
    "atomic",
    "check_version",
    "check_writable",
    "content_digest",
    "dataset",
    "describe_left_out",
    "find_images",
    "fingerprint",
    "format_for",
    "has_data",
    "has_splits",
    "holds_code",
    "nominal_range",
    "quantise",
    "random_crop",
    "read_archive",
    "read_denoiser",
    "read_image",
    "read_parameters",
    "refuse_existing",
    "save",
    "search_folder",
    "structure_digest",
    "to_pixels",
    "to_values",
    "upright",
    "write_archive",
    "write_image",
    "write_text",
]

"""Image files, with one module for each format. A format's library is loaded on first use."""

from jaxshrink.formats._detect import format_for
from jaxshrink.formats._files import check_writable, read_image, write_image
from jaxshrink.formats._folders import describe_left_out, search_folder
from jaxshrink.formats.common._picture import Picture, nominal_range, upright
from jaxshrink.formats.common._values import as_floats, has_data, quantise, to_pixels, to_values

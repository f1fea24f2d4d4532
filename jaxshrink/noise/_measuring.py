"""The steps of measuring one image's noise: mosaic, defects, and then the Gaussian part."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshrink._arrays import is_traced, namespace
from jaxshrink._checks import warn
from jaxshrink.noise._defects import find_defects
from jaxshrink.noise.estimation import (
    Networks,
    estimate_profile,
    estimate_spectrum,
    is_large_enough,
    is_mosaic,
    sorted_by_filter,
    white_sigma,
)

_MOST_MISFIT = 0.25


def measure(networks: Networks | None, image: Any, valid: Any) -> tuple[Any, ...]:
    """The fields of `Measured` for one (channels, *spatial) image."""
    if not is_large_enough(image):
        spectrum = None if image.ndim == 3 else estimate_spectrum(image, valid)
        is_white = np.True_ if spectrum is None else ~spectrum.is_correlated
        if namespace(image) is np and is_white:
            spectrum = None
        return white_sigma(image, valid), is_white, None, np.False_, None, spectrum
    if networks is None:
        raise ValueError("this model has no weights; pass it as noise= to denoise or fit")
    mosaic = is_mosaic(image) if len(image) == 1 else np.False_
    image = sorted_by_filter(image, mosaic) if len(image) == 1 else image
    if valid is not None and len(image) == 1:
        valid = sorted_by_filter(valid, mosaic)
    defects, mended = find_defects(image)
    found = estimate_profile(networks, mended, valid)

    xp = namespace(found)
    may_be_white = xp is jnp or found.is_white
    sigma = white_sigma(mended, valid) if may_be_white else found.profile.sigma.dtype.type(0)
    sigma = xp.where(found.is_drawn, 0, sigma)[()]
    if xp is jnp or not np.isnan(found.blank).any():
        defects = defects._replace(blank=found.blank)
    if not is_traced(found) and found.misfit > _MOST_MISFIT:
        warn(
            f"in {found.misfit:.0%} of the image the noise has another level than was "
            "estimated, so some stays or detail is lost; pass a map of sigma, or denoise "
            "parts of the image apart"
        )
    margin = None if xp is np and found.margin == 1 else found.margin
    defects = defects.unless(found.is_drawn)
    return sigma, found.is_white, found.profile, mosaic, defects, None, margin

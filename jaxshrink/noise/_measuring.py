"""The steps of measuring one image's noise: mosaic, defects, and then the Gaussian part."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxshrink._arrays import constant, is_staged, map_in_turn, namespace, to_host
from jaxshrink.noise._defects import Defects, find_defects
from jaxshrink.noise._mosaic import sorted_by_filter
from jaxshrink.noise.estimation import (
    Networks,
    channel_sigmas,
    informative_patches,
    is_large_enough,
    read_noise,
    white_sigma,
)

_PROBES = 4


def measure(networks: Networks, image: Any, valid: Any, mosaic: Any, bold: Any) -> tuple[Any, ...]:
    """The fields of `Measured` for one (channels, *spatial) image."""
    if not is_large_enough(image):
        return _white_levels(image, valid), np.float32(1), None, np.False_
    if namespace(image, valid) is not np or is_staged(networks):
        return _on_device(networks, image, valid, mosaic, bold)
    # NumPy takes milliseconds, where compiling the many small steps would take seconds.
    with np.errstate(all="ignore"):
        networks = to_host(networks)
        if len(image) > 2 * _PROBES and _seem_white(networks, image, valid, bold):
            each = jax.tree.map(lambda x: x[:, None], (image, valid))
            noisy = map_in_turn(lambda one: informative_patches(*one)[1].noisy, each)
            return channel_sigmas(image, valid) * np.float32(noisy), np.float32(1), None, np.False_
        return _measure(networks, image, valid, mosaic, bold)


def _white_levels(image: Any, valid: Any) -> Any:
    """One σ for grey or colour, and otherwise one for each channel."""
    return white_sigma(image, valid) if len(image) in (1, 3) else channel_sigmas(image, valid)


def _seem_white(networks: Networks, image: Any, valid: Any, bold: Any) -> bool:
    """Whether a few of many channels show nothing but white noise. The rest are then not read."""
    few = itemgetter(np.linspace(0, len(image) - 1, _PROBES + 2).astype(int)[1:-1])
    image, valid = jax.tree.map(few, (image, valid))
    _, white, _, _, defects, *_ = _measure(networks, image, valid, False, bold)
    return bool(white == 1 and defects.are_absent)


def _measure(networks: Networks, image: Any, valid: Any, mosaic: Any, bold: Any) -> tuple[Any, ...]:
    image, valid = (sorted_by_filter(x, mosaic) for x in (image, valid))
    defects = Defects()
    declined: dict[str, Any] = {}
    if image.ndim == 3:
        defects, image, declined = find_defects(image, valid, bold)
    sigma = _white_levels(image, valid)  # Gradients pass through this alone.
    found = read_noise(networks, constant(image), valid, constant(sigma), bold)
    regions = found.regions
    defects = defects._replace(
        blank=regions.blank, blank_share=regions.is_background, tie=regions.tie
    )
    defects = defects.scaled(regions.noisy.max())  # In a drawing, dots and stripes are the content.
    declined["correlated noise"] = found.declined
    declined = {name: regions.noisy.max() * share for name, share in declined.items()}
    return (
        regions.noisy.reshape(sigma.shape) * sigma,
        1 - found.uneven,
        found.profile,
        mosaic,
        defects,
        found.margin,
        declined,
    )


_on_device = jax.jit(_measure)

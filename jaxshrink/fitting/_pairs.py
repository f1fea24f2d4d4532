"""Clean images with real noisy captures of them."""

from typing import Any

import numpy as np

from jaxshrink.fitting._examples import Examples
from jaxshrink.fitting._images import Images
from jaxshrink.formats import nominal_range
from jaxshrink.noise import Gaussian, NoiseModel


def paired(
    clean: Images,
    noisy: Any,
    sigmas: Any,
    noise: NoiseModel,
    key: np.ndarray,
    chunk_size: int | None,
) -> Examples:
    """Without `sigmas`, the denoiser gets the level that it would find for itself in use."""
    captures = clean.alike(noisy, "noisy")
    if len(captures) != len(clean):
        raise ValueError(
            f"there are {len(captures)} noisy images for {len(clean)} clean ones; pass one for "
            "each, in the same order"
        )
    for index, (ours, theirs) in enumerate(zip(clean.shapes, captures.shapes, strict=True)):
        if ours != theirs:
            raise ValueError(
                f"image {index} is {ours[:-1]} when clean and {theirs[:-1]} when noisy; pass "
                "aligned pairs, in the same order"
            )
    if len({nominal_range(images[0].dtype) for images in (clean, captures)} - {None}) > 1:
        raise ValueError("the noisy and clean images differ in bit depth; convert them to one")
    if sigmas is None and noise != Gaussian():
        # One number does not describe this noise, so its model measures each example anew.
        return Examples(clean, np.full((len(clean), 1), None), key, chunk_size, captures)
    return Examples(clean, captures.own_sigmas(sigmas), key, chunk_size, captures)

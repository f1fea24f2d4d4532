"""Objectives, and the optimisers that fit a denoiser to them."""

from jaxshrink.fitting._blind import fit_blind
from jaxshrink.fitting._chunks import Example, Examples, can_be_framed
from jaxshrink.fitting._fit import fit
from jaxshrink.fitting._images import Images, noise_levels
from jaxshrink.fitting._objective import accumulate, map_examples, noisy_and_restored
from jaxshrink.fitting._result import FitResult
from jaxshrink.fitting._soap import default_optimizer

__all__ = [
    "Example",
    "Examples",
    "FitResult",
    "Images",
    "accumulate",
    "can_be_framed",
    "default_optimizer",
    "fit",
    "fit_blind",
    "map_examples",
    "noise_levels",
    "noisy_and_restored",
]

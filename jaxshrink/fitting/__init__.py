"""Objectives, and the optimisers that fit a denoiser to them."""

from jaxshrink.fitting._blind import fit_blind
from jaxshrink.fitting._chunks import Example, Examples, can_be_framed
from jaxshrink.fitting._fit import fit
from jaxshrink.fitting._identity import same_start, start_identity
from jaxshrink.fitting._images import (
    Images,
    check_range,
    noise_levels,
    warn_if_signals,
    with_callers_axes,
    with_channels_last,
)
from jaxshrink.fitting._losses import similarity, squared_error
from jaxshrink.fitting._objective import accumulate, map_examples, noisy_and_restored
from jaxshrink.fitting._result import FitResult
from jaxshrink.fitting._soap import default_optimizer
from jaxshrink.fitting._ssim import ssim_map
from jaxshrink.fitting._stale import refresh_model
from jaxshrink.fitting._warn import warn

__all__ = [
    "Example",
    "Examples",
    "FitResult",
    "Images",
    "accumulate",
    "can_be_framed",
    "check_range",
    "default_optimizer",
    "fit",
    "fit_blind",
    "map_examples",
    "noise_levels",
    "noisy_and_restored",
    "refresh_model",
    "same_start",
    "similarity",
    "squared_error",
    "ssim_map",
    "start_identity",
    "warn",
    "warn_if_signals",
    "with_callers_axes",
    "with_channels_last",
]

"""Objectives, and the optimisers that fit a denoiser to them."""

from jaxshrink.fitting._blind import fit_blind
from jaxshrink.fitting._examples import Example, Examples, can_be_padded
from jaxshrink.fitting._fit import fit
from jaxshrink.fitting._images import (
    Images,
    check_range,
    checked_sigmas,
    warn_if_signals,
    with_callers_axes,
    with_channels_last,
)
from jaxshrink.fitting._losses import similarity, squared_error
from jaxshrink.fitting._objective import fetched, map_examples, noisy_and_restored
from jaxshrink.fitting._result import FitResult
from jaxshrink.fitting._ssim import ssim_map
from jaxshrink.fitting._stale import refresh_model
from jaxshrink.fitting.optimizers._soap import default_optimizer

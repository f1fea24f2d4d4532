"""Noise models: how to make each kind of noise, measure it, and describe it to a denoiser."""

# The names that are not in `__all__` are for the other packages, and not public.
from jaxshrink.noise._correlated import Correlated, autocorrelation, noise_with_correlation
from jaxshrink.noise._measured import (
    Auto,
    Bold,
    Camera,
    Estimating,
    Measured,
    for_part,
    profile_of,
    white_share,
    without_unused,
)
from jaxshrink.noise._models import Gaussian, Speckle
from jaxshrink.noise._mosaic import minding_mosaics, mosaic_share, sorted_by_filter
from jaxshrink.noise._poisson import Poisson
from jaxshrink.noise._profile import HALO, Curves, along_curve, hat_weights
from jaxshrink.noise._protocol import (
    Description,
    FullDescription,
    NoiseModel,
    check_additive,
    check_model,
    describe,
)
from jaxshrink.noise._rician import Rician
from jaxshrink.noise.estimation import (
    changing_share,
    is_large_enough,
    spectra_of,
)

__all__ = [
    "Camera",
    "Correlated",
    "Description",
    "Gaussian",
    "Measured",
    "NoiseModel",
    "Poisson",
    "Rician",
    "Speckle",
]

"""The statistics with which `noise/_measuring.py` finds the noise in an image."""

from jaxshrink.noise.estimation._channels import channel_sigmas, spectra_of
from jaxshrink.noise.estimation._check import accepted
from jaxshrink.noise.estimation._differences import changing_share, from_differences
from jaxshrink.noise.estimation._level import knots_of
from jaxshrink.noise.estimation._network import STATISTICS, Features, Networks, features_of, predict
from jaxshrink.noise.estimation._regions import TIE, informative_patches
from jaxshrink.noise.estimation._sigma import correlated_sigma, white_sigma
from jaxshrink.noise.estimation._signal_dependent import (
    poisson_parameters,
    rician_sigma,
    stabilised,
)
from jaxshrink.noise.estimation._windows import (
    CELLS,
    Sample,
    grid_counts,
    is_large_enough,
    opponent,
    quantile,
    sample_patches,
    sample_windows,
    skew_and_kurtosis,
)

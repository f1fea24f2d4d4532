"""Finding the noise in an image."""

from jaxshrink.noise.estimation import _features as features
from jaxshrink.noise.estimation import _network as network
from jaxshrink.noise.estimation._differences import from_differences
from jaxshrink.noise.estimation._mosaic import is_mosaic, sorted_by_filter
from jaxshrink.noise.estimation._network import Networks, estimate_profile, is_large_enough
from jaxshrink.noise.estimation._sampling import Sample, cut_windows, grid_counts, sample_windows
from jaxshrink.noise.estimation._sigma import correlated_sigma, white_sigma
from jaxshrink.noise.estimation._signal_dependent import (
    poisson_parameters,
    rician_sigma,
    stabilised,
)
from jaxshrink.noise.estimation._spectrum import Spectrum, estimate_spectrum

"""Finding the noise in an image."""

from jaxshrink.noise.estimation import _features as features
from jaxshrink.noise.estimation import _network as network
from jaxshrink.noise.estimation._mosaic import sorted_by_filter
from jaxshrink.noise.estimation._network import Networks, estimate_profile
from jaxshrink.noise.estimation._sampling import Sample, sample_windows
from jaxshrink.noise.estimation._sigma import correlated_sigma, white_sigma
from jaxshrink.noise.estimation._signal_dependent import (
    poisson_parameters,
    rician_sigma,
    stabilised,
)

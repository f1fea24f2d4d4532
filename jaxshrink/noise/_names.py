"""Noise models by name."""

from jaxshrink._checks import check_choice
from jaxshrink.noise._models import Gaussian, NoiseModel, Speckle
from jaxshrink.noise._poisson import Poisson

_MODELS = {"gaussian": Gaussian, "speckle": Speckle, "poisson": Poisson}


def noise_model(noise: str | NoiseModel) -> NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    check_choice("noise model", noise, _MODELS)
    return _MODELS[noise]()

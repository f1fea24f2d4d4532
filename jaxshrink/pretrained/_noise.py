"""Noise models by name, with the weights that the estimating ones need."""

import dataclasses
import functools

import jax
from jaxtyping import PyTree

from jaxshrink._checks import check_choice
from jaxshrink.noise import Auto, Camera, Estimating, Gaussian, NoiseModel, Poisson, Rician, Speckle
from jaxshrink.pretrained._catalogue import FOLDER
from jaxshrink.storage import read_archive

_MODELS = {
    "auto": Auto,
    "gaussian": Gaussian,
    "speckle": Speckle,
    "poisson": Poisson,
    "camera": Camera,
    "rician": Rician,
}


def noise_model(noise: str | NoiseModel) -> NoiseModel:
    if not isinstance(noise, NoiseModel):
        check_choice("noise model", noise, _MODELS)
        noise = _MODELS[noise]()
    if isinstance(noise, Estimating):
        return dataclasses.replace(noise, _networks=_networks())
    return noise


@functools.cache
def _networks() -> PyTree:
    files = {name: FOLDER / f"reader-{name}.safetensors" for name in ("grey", "colour")}
    with jax.ensure_compile_time_eval():  # The first use may be inside someone's jit.
        return jax.device_put({n: read_archive(f, "noise-reader", 1)[1] for n, f in files.items()})

"""Noise models by name, with the weights that the estimating ones need."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from jaxshrink._checks import check_choice
from jaxshrink.noise import Auto, Camera, Estimating, Gaussian, NoiseModel, Poisson, Rician, Speckle
from jaxshrink.storage import read_archive, write_archive

# How the noise estimator's files are named, and what they call their format.
_FILE, _FORMAT = "reader-{}.safetensors", "noise-reader"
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


def save_noise_estimator(folder: Path, name: str, weights: PyTree, notes: dict[str, Any]) -> None:
    write_archive(folder / _FILE.format(name), _FORMAT, 1, {"notes": notes}, weights)


@functools.cache
def _networks() -> PyTree:
    files = {name: Path(__file__).with_name(_FILE.format(name)) for name in ("grey", "colour")}
    with jax.ensure_compile_time_eval():  # The first use may be inside someone's jit.
        return jax.device_put({name: read_archive(f, _FORMAT, 1)[1] for name, f in files.items()})

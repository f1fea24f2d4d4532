"""Noise models by name, with the weights that the estimating ones need."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax

from jaxshrink._checks import check_choice
from jaxshrink.io import read_archive, write_archive
from jaxshrink.noise import Auto, Camera, Estimating, Gaussian, NoiseModel, Poisson, Rician, Speckle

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
    return (
        dataclasses.replace(noise, _readers=_readers()) if isinstance(noise, Estimating) else noise
    )


def save_reader(folder: Path, name: str, weights: dict[str, Any], notes: dict[str, Any]) -> None:
    write_archive(
        folder / f"reader-{name}.safetensors", "noise-reader", 1, {"notes": notes}, weights
    )


@functools.cache
def _readers() -> dict[str, Any]:
    files = {
        name: Path(__file__).with_name(f"reader-{name}.safetensors") for name in ("grey", "colour")
    }
    with jax.ensure_compile_time_eval():  # The first use may be inside someone's jit.
        return jax.device_put({n: read_archive(f, "noise-reader", 1)[1] for n, f in files.items()})

"""Differentiable shrinkage denoising in pure JAX: analyse, shrink, synthesise."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names resolve on first use, so that `jaxshrink --help` does not wait for JAX.
_HOMES = {
    "Denoiser": "denoisers",
    "FitResult": "fitting",
    "Footprint": "runtime",
    "Level": "denoisers",
    "Shrinkage": "denoisers",
    "SweepResult": "evaluation",
    "Tile": "runtime",
    "compose": "denoisers",
    "dataset": "io",
    "denoise": "api",
    "estimate_noise": "api",
    "estimate_sigma": "api",
    "fit": "fitting",
    "fit_blind": "fitting",
    "load": "pretrained",
    "load_sweep": "evaluation",
    "methods": "pretrained",
    "mse": "evaluation",
    "positive": "_pytree",
    "psnr": "evaluation",
    "save": "io",
    "ssim": "evaluation",
    "static": "_pytree",
    "sweep": "evaluation",
}
_MODULES = ("nn", "noise", "rules", "transforms")

__all__ = [
    "Denoiser",
    "FitResult",
    "Footprint",
    "Level",
    "Shrinkage",
    "SweepResult",
    "Tile",
    "compose",
    "dataset",
    "denoise",
    "estimate_noise",
    "estimate_sigma",
    "fit",
    "fit_blind",
    "load",
    "load_sweep",
    "methods",
    "mse",
    "nn",
    "noise",
    "positive",
    "psnr",
    "rules",
    "save",
    "ssim",
    "static",
    "sweep",
    "transforms",
]

if TYPE_CHECKING:
    from jaxshrink import nn, noise, rules, transforms
    from jaxshrink._pytree import positive, static
    from jaxshrink.api import denoise, estimate_noise, estimate_sigma
    from jaxshrink.denoisers import Denoiser, Level, Shrinkage, compose
    from jaxshrink.evaluation import SweepResult, load_sweep, mse, psnr, ssim, sweep
    from jaxshrink.fitting import FitResult, fit, fit_blind
    from jaxshrink.io import dataset, save
    from jaxshrink.pretrained import load, methods
    from jaxshrink.runtime import Footprint, Tile


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

"""Differentiable shrinkage denoising in pure JAX: analyse, shrink, synthesise."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names resolve on first use, so that `jaxshrink --help` does not wait for JAX.
_HOMES = {
    "Denoiser": "denoisers._base",
    "FitResult": "fitting._result",
    "SweepResult": "evaluation._sweep",
    "compose": "denoisers._composed",
    "dataset": "io._datasets",
    "denoise": "api",
    "estimate_sigma": "api",
    "fit": "fitting._fit",
    "fit_blind": "fitting._blind",
    "load": "pretrained._catalogue",
    "methods": "pretrained._catalogue",
    "mse": "evaluation._metrics",
    "psnr": "evaluation._metrics",
    "save": "io._saved",
    "ssim": "evaluation._metrics",
    "sweep": "evaluation._sweep",
}
_MODULES = ("nn", "noise", "rules", "transforms")

__all__ = [
    "Denoiser",
    "FitResult",
    "SweepResult",
    "compose",
    "dataset",
    "denoise",
    "estimate_sigma",
    "fit",
    "fit_blind",
    "load",
    "methods",
    "mse",
    "nn",
    "noise",
    "psnr",
    "rules",
    "save",
    "ssim",
    "sweep",
    "transforms",
]

if TYPE_CHECKING:
    from jaxshrink import nn, noise, rules, transforms
    from jaxshrink.api import denoise, estimate_sigma
    from jaxshrink.denoisers._base import Denoiser
    from jaxshrink.denoisers._composed import compose
    from jaxshrink.evaluation import SweepResult, mse, psnr, ssim, sweep
    from jaxshrink.fitting._blind import fit_blind
    from jaxshrink.fitting._fit import fit
    from jaxshrink.fitting._result import FitResult
    from jaxshrink.io import dataset, save
    from jaxshrink.pretrained import load, methods


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

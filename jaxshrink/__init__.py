"""Differentiable shrinkage denoising in pure JAX: analyse, shrink, synthesise."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxshrink import _moved, _platform

__version__ = "0.3.0"

_moved.keep_old_names()
_platform.watch_for_forks()

# Names resolve on first use, so that `jaxshrink --help` does not wait for JAX.
_NAMES_BY_MODULE = {
    "_pytree": ("positive", "static"),
    "runtime": ("Footprint", "Tile"),
    "denoisers": ("Denoiser", "Level", "Shrinkage", "compose"),
    "data": ("dataset",),
    "storage": ("save",),
    "pretrained": ("load", "methods", "iterate"),
    "fitting": ("FitResult", "Task", "fit", "fit_blind"),
    "evaluation": ("SweepResult", "load_sweep", "mse", "plot_rules", "psnr", "ssim", "sweep"),
    "api": ("Decision", "decide", "denoise", "estimate_noise", "estimate_sigma", "model_for"),
    "inverse": ("History", "restore"),
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
_MODULES = ("nn", "noise", "operators", "rules", "torch", "transforms")

# Without `torch`, so that `from jaxshrink import *` needs no PyTorch.
__all__ = [
    "Decision",
    "Denoiser",
    "FitResult",
    "Footprint",
    "History",
    "Level",
    "Shrinkage",
    "SweepResult",
    "Task",
    "Tile",
    "compose",
    "dataset",
    "decide",
    "denoise",
    "estimate_noise",
    "estimate_sigma",
    "fit",
    "fit_blind",
    "iterate",
    "load",
    "load_sweep",
    "methods",
    "model_for",
    "mse",
    "nn",
    "noise",
    "operators",
    "plot_rules",
    "positive",
    "psnr",
    "restore",
    "rules",
    "save",
    "ssim",
    "static",
    "sweep",
    "transforms",
]

if TYPE_CHECKING:
    from jaxshrink import nn, noise, operators, rules, torch, transforms
    from jaxshrink._pytree import positive, static
    from jaxshrink.api import Decision, decide, denoise, estimate_noise, estimate_sigma, model_for
    from jaxshrink.data import dataset
    from jaxshrink.denoisers import Denoiser, Level, Shrinkage, compose
    from jaxshrink.evaluation import SweepResult, load_sweep, mse, plot_rules, psnr, ssim, sweep
    from jaxshrink.fitting import FitResult, Task, fit, fit_blind
    from jaxshrink.inverse import History, restore
    from jaxshrink.pretrained import iterate, load, methods
    from jaxshrink.runtime import Footprint, Tile
    from jaxshrink.storage import save


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

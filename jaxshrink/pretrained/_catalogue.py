"""Denoisers by name."""

import functools
import os
from pathlib import Path
from typing import Any

import jax

from jaxshrink.denoisers import KINDS, Denoiser
from jaxshrink.io import read_denoiser
from jaxshrink.noise import Camera, Correlated, Measured, NoiseModel

FOLDER = Path(__file__).parent
_NAMES = (
    "cascade",
    "generic",
    "per-scale",
    "soft",
    "hard",
    "garrote",
    "slice",
    "weighted-slice",
    "visu",
    "sure",
    "bayes",
    "bivariate",
    "neigh",
    "block",
    "hybrid",
    "lifting",
    "tv",
    "cascade-aware",
    "cascade-deep",
)
# These names also stand for the models for volumes and for other noise than white.
_GENERAL = ("cascade", "cascade-deep")
# These have a second file, for colour.
_CASCADES = (*_GENERAL, "cascade-aware")
# These have no parameters but their papers' constants. The rest have a file.
_PUBLISHED = {"generic", "visu", "sure", "bayes", "bivariate", "neigh", "block", "lifting"}

Method = str | os.PathLike[str] | Denoiser


def methods() -> tuple[str, ...]:
    """The names that `load` and `denoise` take.

    >>> methods()[:2]
    ('cascade', 'generic')
    """
    return _NAMES


def load(method: Method, /, **fields: Any) -> Denoiser:
    """A denoiser by name or from a saved file. Keywords replace its fields.

    `load("cascade", channels=3)` is the colour model, and `load("cascade", spatial_dims=3)` that
    for volumes.

    >>> model = load("generic", alpha=4.0, beta=7.0, levels=5)
    >>> float(model.alpha), model.levels
    (4.0, 5)
    """
    if isinstance(method, Denoiser):
        model = method
    elif not isinstance(method, str | os.PathLike):
        raise TypeError(
            f"a method is a name, a path or a denoiser, not {type(method).__name__}; turn a rule "
            "into a denoiser with compose, and after fit use result.denoiser"
        )
    elif method in _CASCADES:
        dims = fields.pop("spatial_dims", 2)
        model = _cascade(str(method), fields.get("channels", 1), dims)
        model.tile_footprint(dims)  # Refuses if there is no such model.
    elif method in _NAMES:
        model = _shipped(method)
    elif isinstance(method, os.PathLike) or Path(method).is_file() or Path(method).suffix:
        return read_denoiser(Path(method), fields)
    else:
        raise ValueError(
            f"unknown method {method!r}; choose a saved file or one of {', '.join(_NAMES)}"
        )
    return model.replace(**fields) if fields else model


def for_data(
    method: Method | None, channels: int = 1, dims: int = 2, noise: NoiseModel | None = None
) -> Denoiser:
    """As `load`, where the cascades' names and the default depend on the data and its noise."""
    if isinstance(noise, Correlated | Camera | Measured):
        method = for_uneven_noise(method, channels, dims) or method
    if method is None and dims == 1:
        return _stationary_bivariate()
    if method is None or method in _CASCADES:
        return _cascade(str(method or "cascade-deep"), channels, dims)
    return load(method)


def for_uneven_noise(method: Method | None, channels: int, dims: int) -> Denoiser | None:
    """What a general name and the default stand for, if the noise is not plainly white."""
    if method in (None, *_GENERAL) and dims == 2:
        return _cascade("cascade-aware", channels, dims)
    return _stationary_bivariate() if method is None and dims == 3 else None


def _cascade(name: str, channels: int, dims: int) -> Denoiser:
    if name in _GENERAL and dims == 3:
        return _shipped("cascade-volume")
    return _shipped(f"{name}-colour" if channels == 3 else name)


def _stationary_bivariate() -> Denoiser:
    return load("bivariate", stationary=True)


@functools.cache
def _shipped(name: str) -> Denoiser:
    with jax.ensure_compile_time_eval():  # The first use may be inside someone's jit.
        if name in _PUBLISHED:
            return KINDS[name]()
        return read_denoiser(FOLDER / f"{name}.safetensors", {})

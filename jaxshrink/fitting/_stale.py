"""Dropping compiled code that a user's function has outgrown.

JAX knows a function by its address. If a global or a closure's variable changes, as it does when
a notebook's cell is run again, JAX goes on running what it compiled before.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxshrink.denoisers import Denoiser
from jaxshrink.storage import holds_code

# About one tile. More would only repeat it.
_MOST_SAMPLES = 2**18
# By its hash, the digest of the program that each piece of a user's code last stood for.
_programs: dict[int, str] = {}


def refresh_model(model: Denoiser, shape: tuple[int, ...]) -> None:
    """Make sure that the model runs as its code now reads, on (*spatial, channels) data."""

    def denoise(model: Denoiser, image: Any) -> Any:
        return model(image, 1.0, channel_axis=-1, spatial_dims=len(shape) - 1)

    if holds_code(model):
        side = round(_MOST_SAMPLES ** (1 / (len(shape) - 1)))
        image = jax.ShapeDtypeStruct((*(min(n, side) for n in shape[:-1]), shape[-1]), np.float32)
        refresh(jax.tree.structure(model), denoise, jax.device_get(model), image)


def refresh(code: Hashable, use: Callable[..., Any], *arguments: Any) -> None:
    """Clear JAX's caches, unless `use(*arguments)` is the program that `code` last gave."""

    def afresh(*arguments: Any) -> Any:
        with jax.disable_jit():  # An inner jit would answer from its cache.
            return use(*arguments)

    try:
        program = jax.jit(afresh).lower(*arguments).as_text()
    except Exception:  # Not all code runs without jit. A real mistake is raised again in use.
        jax.clear_caches()
        return
    digest = hashlib.sha256(program.encode()).hexdigest()
    # Code that is new here may have been compiled by a plain call, before it changed.
    if _programs.get(hash(code)) != digest:
        jax.clear_caches()
    _programs[hash(code)] = digest

"""The few numbers that a small denoiser is made of, against σ."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxshrink._pytree import path_name
from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._tables import Table, level_name

_MOST = 16
_SYMBOLS = {"alpha": "α", "beta": "β", "lambda1": "λ₁", "lambda2": "λ₂"}


def parameter_curves(by_sigma: Mapping[float, Any]) -> dict[str, np.ndarray]:
    """Each parameter as (sigmas, its numbers). Nothing for a function or a large model."""
    models = list(by_sigma.values())
    if not isinstance(models[0], Denoiser):
        return {}
    if sum(leaf.size for leaf in jax.tree.leaves(models[0])) > _MOST:
        return {}
    stacked = jax.tree.map(lambda *leaves: np.stack(list(map(np.ravel, leaves))), *models)
    named = {path_name(path): values for path, values in jax.tree.leaves_with_path(stacked)}
    names = [name.removeprefix("parameters/") for name in named]
    return {_SYMBOLS.get(n, n): values for n, values in zip(names, named.values(), strict=True)}


def numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def against_sigma(sigmas: tuple[float, ...], curves: Mapping[str, np.ndarray]) -> Table:
    rows = zip(sigmas, *curves.values(), strict=True)
    return Table(
        ["σ", *curves], [[level_name(sigma), *map(numbers, rest)] for sigma, *rest in rows]
    )

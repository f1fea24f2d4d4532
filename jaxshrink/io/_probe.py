"""What a denoiser computes, in a few numbers that tell a user's rules apart."""

import jax
import numpy as np

from jaxshrink.denoisers import Composed
from jaxshrink.transforms import as_transform

_SHAPES = {1: (256,), 2: (24, 24), 3: (8, 8, 8)}
_NUMBERS = 8


def probe(model: Composed) -> list[float] | None:
    """Fixed projections of what the model removes from a fixed input, if it can take that."""
    shape = _SHAPES[as_transform(model.transform).spatial_dims]
    # Unlike NumPy's newer generators, this one promises the same numbers for ever.
    random = np.random.RandomState(0)
    x = (random.normal(size=shape) * np.geomspace(0.3, 30, shape[-1])).astype(np.float32)
    try:
        with jax.ensure_compile_time_eval():
            removed = x - np.asarray(model(x, 1.0, spatial_dims=len(shape)))
    except Exception:  # A user's rule may raise anything, and that must not stop a save.
        return None
    numbers = random.normal(size=(_NUMBERS, x.size)) @ removed.ravel() / x.size**0.5
    return numbers.tolist() if np.isfinite(numbers).all() else None


def probes_agree(a: list[float], b: list[float]) -> bool:
    """Up to the rounding of another machine or version."""
    return bool(np.linalg.norm(np.subtract(a, b)) <= 1e-3 * np.linalg.norm(a) + 1e-4)

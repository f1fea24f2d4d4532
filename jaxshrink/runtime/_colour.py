"""The orthonormal opponent colour space, in which white noise stays white."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import safe_sqrt
from jaxshrink.transforms import dct_matrix

# Rows: brightness, red against blue, green against magenta.
_OPPONENT = dct_matrix(3)


def _mix(matrix: np.ndarray, x: Array) -> Array:
    if len(x) != 3:
        return x
    return jnp.stack([a * x[0] + b * x[1] + c * x[2] for a, b, c in matrix.tolist()])


def to_opponent(x: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Rotate three channels. Any other number has no known relation, and is left as it is."""
    return _mix(_OPPONENT, x)


def from_opponent(x: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    return _mix(_OPPONENT.T, x)


def opponent_sigmas(sigmas: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """Each channel's σ after `to_opponent`, from those of independent channels."""
    return safe_sqrt(_mix(_OPPONENT**2, sigmas**2))

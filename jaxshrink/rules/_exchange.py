"""What the deep cascade's windows do with their context: share it, pool it, and spread it."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import along, materialise
from jaxshrink.rules._context import project

Grid = Float[Array, "features ..."]
_NEIGHBOURS = {
    2: ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)),
}


def exchanged(context: Grid, live: Grid, weights: Mapping[str, Array]) -> Grid:
    """Add a message, of which each of eight neighbours sends an eighth, if it is `live`."""
    shape, dtype = context.shape[1:], context.dtype
    message = jax.nn.relu(project(context, weights["send"], weights["send_bias"]))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    received = []
    for piece, direction in zip(jnp.split(message, 8), _NEIGHBOURS[len(shape)], strict=True):
        # Shifting the flat array is quickest. What wraps around an edge is not `heard`.
        offset = int(np.dot(direction, strides))
        flat = piece.reshape(len(piece), -1)
        moved = jax.lax.pad(flat, dtype.type(0), [(0, 0, 0), (-offset, offset, 0)])
        heard = jax.lax.pad(live[0], dtype.type(0), [(-k, k, 0) for k in direction])
        received.append(moved * materialise(heard.ravel()))
    gathered = materialise(jnp.concatenate(received)).reshape(-1, *shape)
    return materialise(context + project(gathered, weights["receive"]))


def pooled(x: Grid) -> Grid:
    """The means on a grid half as fine."""
    for axis in range(1, x.ndim):
        x = along(x, axis, 0, None, 2) + along(x, axis, 1, None, 2)
    return materialise(x) / 2 ** (x.ndim - 1)


def repeated(x: Grid) -> Grid:
    """The same values on a grid twice as fine."""
    for axis in range(x.ndim - 1, 0, -1):
        x = x.repeat(2, axis)
    return x


def doubtful(w: Array) -> Array:
    """The part of a coefficient that could be noise: w near 0, at most 2 σ, and 0 far above."""
    square = jnp.minimum(w * w, 1e12)
    return w * jax.lax.rsqrt(1 + square / 4 + (square / 128) ** 2)

"""What the deep cascade's windows do with their context: share it, spread it, and shrink by it."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import materialise
from jaxshrink.rules._context import CORNERS, SIDES, Grid, project

# By the number of axes. In a flat array the first lies after its window, and the last before it.
_NEIGHBOURS = {
    2: SIDES + CORNERS,
    3: ((0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0)),
}


def exchanged(context: Grid, live: Grid, weights: Mapping[str, Array]) -> Grid:
    """Add a message, of which each neighbour sends an equal piece, if it is `live`."""
    shape = context.shape[1:]
    neighbours, count = _NEIGHBOURS[len(shape)], math.prod(shape)
    padded = materialise(jnp.pad(live[0], 1))
    beside = [
        padded[*[slice(1 + k, 1 + k + n) for k, n in zip(direction, shape, strict=True)]]
        for direction in neighbours
    ]
    heard = materialise(jnp.stack(beside)).reshape(-1, count)

    # A slice of the flat array is the quickest shift. What wraps around an edge is not `heard`.
    message = project(context, weights["send"]).ravel()
    length, biases = (
        len(message) // len(neighbours),
        jnp.split(weights["send_bias"], len(neighbours)),
    )
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    received = []
    for k, direction in enumerate(neighbours):
        start = k * length + int(np.dot(direction, strides))
        piece = message[start : start + length].reshape(-1, count)
        received.append(jax.nn.relu(piece + biases[k][:, None]) * heard[k])
    gathered = materialise(jnp.concatenate(received)).reshape(-1, *shape)
    return materialise(context + project(gathered, weights["receive"]))


def repeated(x: Grid) -> Grid:
    """The same values on a grid twice as fine."""
    for axis in range(x.ndim - 1, 0, -1):
        x = x.repeat(2, axis)
    return x


def doubtful(w: Array) -> Array:
    """The part of a coefficient that could be noise: w near 0, at most 2 σ, and 0 far above."""
    square = jnp.minimum(w * w, 1e12)
    return w * jax.lax.rsqrt(1 + square / 4 + (square / 128) ** 2)

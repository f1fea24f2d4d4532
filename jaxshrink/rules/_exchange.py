"""What the deep cascade's windows do with their context: share it, spread it, and shrink by it."""

import functools
import math
from collections.abc import Mapping
from typing import Any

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

    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    offsets = tuple(int(np.dot(direction, strides)) for direction in neighbours)
    # What wraps around an edge is not `heard`.
    pieces = _shifted_pieces(offsets, project(context, weights["send"]).ravel())
    biases = jnp.split(weights["send_bias"], len(neighbours))
    received = [
        jax.nn.relu(piece.reshape(-1, count) + bias[:, None]) * audible
        for piece, bias, audible in zip(pieces, biases, heard, strict=True)
    ]
    gathered = materialise(jnp.concatenate(received)).reshape(-1, *shape)
    return materialise(context + project(gathered, weights["receive"]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shifted_pieces(offsets: tuple[int, ...], flat: Array) -> list[Array]:
    """Equal pieces, each moved by its offset. A slice of the flat array is the quickest shift."""
    length = len(flat) // len(offsets)
    return [flat[k * length + by : (k + 1) * length + by] for k, by in enumerate(offsets)]


@_shifted_pieces.defjvp
def _shifted_tangents(offsets: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """Each slice's gradient would be as long as the whole. What enters a piece here is zero."""
    pieces = jnp.split(tangents[0], len(offsets))
    moved = [
        jax.lax.pad(piece, piece.dtype.type(0), [(-by, by, 0)])
        for piece, by in zip(pieces, offsets, strict=True)
    ]
    return _shifted_pieces(offsets, *primals), moved


def repeated(x: Grid) -> Grid:
    """The same values on a grid twice as fine."""
    for axis in range(x.ndim - 1, 0, -1):
        x = x.repeat(2, axis)
    return x


def doubtful(w: Array) -> Array:
    """The part of a coefficient that could be noise: w near 0, at most 2 σ, and 0 far above."""
    square = jnp.minimum(w * w, 1e12)
    return w * jax.lax.rsqrt(1 + square / 4 + (square / 128) ** 2)

"""Context-coupled shrinkage: a small network sets each coefficient's gain from its surroundings.

These are the cascades' layers. Each works on a grid with a vector of features for every window.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT, along, materialise, pad_last

Grid = Float[Array, "features ..."]

# By the number of axes. In a flat array the first lies after its window, and the last before it.
_NEIGHBOURS = {
    2: ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)),
    3: ((0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0)),
}


def linear(x: Grid, matrix: Array, bias: Array | None = None) -> Grid:
    """The same linear layer at every place: a 1×1 convolution."""
    flat = jnp.matmul(matrix.T, x.reshape(len(x), -1), precision=EXACT)
    return (flat if bias is None else flat + bias[:, None]).reshape(-1, *x.shape[1:])


def log_magnitude(w: Array) -> Array:
    """A compressed |w|. It stops rising at 100 σ, so that no contrast is unfamiliar."""
    return jnp.log(1 + 4 * jnp.minimum(w * w, 1e4)) / 2


def saturating_activation(w: Array) -> Array:
    """The part of a coefficient that could be noise: w near 0, at most 2 σ, and 0 far above."""
    square = jnp.minimum(w * w, 1e12)
    return w * jax.lax.rsqrt(1 + square / 4 + (square / 128) ** 2)


def average_pool(x: Grid) -> Grid:
    """The means on a grid half as fine. An odd side is made even with zeros."""
    x = pad_last(x, [(0, n % 2) for n in x.shape[1:]])
    for axis in range(1, x.ndim):
        x = along(x, axis, 0, None, 2) + along(x, axis, 1, None, 2)
    return materialise(x) / 2 ** (x.ndim - 1)


def upsample(x: Grid) -> Grid:
    """The same values on a grid twice as fine."""
    for axis in range(x.ndim - 1, 0, -1):
        x = x.repeat(2, axis)
    return x


def exchange(context: Grid, valid: Grid, weights: dict[str, Array], prefix: str = "") -> Grid:
    """Add a message to each window's context. Each `valid` neighbour sends an equal piece of it."""
    send, bias, receive = (weights[prefix + name] for name in ("send", "send_bias", "receive"))
    shape = context.shape[1:]
    neighbours, count = _NEIGHBOURS[len(shape)], math.prod(shape)
    padded = materialise(jnp.pad(valid[0], 1))
    shifted = [
        padded[*[slice(1 + k, 1 + k + n) for k, n in zip(direction, shape, strict=True)]]
        for direction in neighbours
    ]
    sender_is_valid = materialise(jnp.stack(shifted)).reshape(-1, count)

    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    offsets = tuple(int(np.dot(direction, strides)) for direction in neighbours)
    # What wraps around an edge has no valid sender, and is masked.
    pieces = _shifted_pieces(offsets, linear(context, send).ravel())
    biases = jnp.split(bias, len(neighbours))
    received = [
        jax.nn.relu(piece.reshape(-1, count) + own_bias[:, None]) * mask
        for piece, own_bias, mask in zip(pieces, biases, sender_is_valid, strict=True)
    ]
    message = materialise(jnp.concatenate(received)).reshape(-1, *shape)
    return materialise(context + linear(message, receive))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shifted_pieces(offsets: tuple[int, ...], flat: Array) -> list[Array]:
    """Equal pieces, each moved by its offset. A slice of the flat array is the quickest shift."""
    length = len(flat) // len(offsets)
    return [flat[k * length + by : (k + 1) * length + by] for k, by in enumerate(offsets)]


@_shifted_pieces.defjvp
def _shifted_tangents(
    offsets: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[list[Array], list[Array]]:
    """Each slice's gradient would be as long as the whole. What enters a piece here is zero."""
    pieces = jnp.split(tangents[0], len(offsets))
    moved = [
        jax.lax.pad(piece, piece.dtype.type(0), [(-by, by, 0)])
        for piece, by in zip(pieces, offsets, strict=True)
    ]
    return _shifted_pieces(offsets, *primals), moved

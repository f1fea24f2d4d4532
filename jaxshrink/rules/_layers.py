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


def exchange(context: Grid, valid: Grid, weights: dict[str, Array], *, turns: int = 1) -> Grid:
    """Add a message to each window's context. Each `valid` neighbour sends an equal piece of it.

    With two `turns`, the sides send before the corners do, which needs half the memory.
    """
    neighbours = np.split(np.array(_NEIGHBOURS[context.ndim - 1]), turns)
    send, bias = (jnp.split(weights[name], turns, -1) for name in ("send", "send_bias"))
    result = context
    for turn, receive in enumerate(jnp.split(weights["receive"], turns)):
        if turn:  # Or the compiler would run the turns side by side.
            result, context = materialise((result, context))
        message = _received(linear(context, send[turn]), bias[turn], valid, neighbours[turn])
        result += linear(message, receive)
    return materialise(result)


def _received(sent: Grid, bias: Array, valid: Grid, neighbours: np.ndarray) -> Grid:
    """At each window, piece k of relu(sent + bias) from neighbour k, or 0 if that is invalid."""
    shape = sent.shape[1:]
    padded = materialise(jnp.pad(valid[0], 1))
    masks = [padded[*map(slice, 1 + offset, 1 + offset + shape)] for offset in neighbours]
    if len(shape) == 3:  # A volume's rows are too short to be quick, so its masks are made flat.
        masks = list(materialise(jnp.stack(masks)).reshape(len(neighbours), -1))

    # What wraps around an edge of the flat array has no valid sender, and is masked.
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    pieces = _shifted_pieces(tuple((neighbours @ strides).tolist()), sent.ravel())
    biases = jnp.split(bias.reshape(-1, *[1] * masks[0].ndim), len(neighbours))
    received = [
        jax.nn.relu(piece.reshape(-1, *mask.shape) + own_bias) * mask
        for piece, own_bias, mask in zip(pieces, biases, masks, strict=True)
    ]
    return materialise(jnp.concatenate(received)).reshape(sent.shape)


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

"""Context-coupled shrinkage: a small network sets each coefficient's gain from its surroundings.

These are the cascades' layers. Each works on a grid with a vector of features for every window.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT, flat_shifts, materialise_on_cpu, pad_last

Grid = Float[Array, "features ..."]

# By the number of axes. In a flat array the first lies after its window, and the last before it.
_NEIGHBOURS = {
    2: ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)),
    3: ((0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0)),
}


def linear(x: Grid, matrix: Array, bias: Array | None = None) -> Grid:
    """The same linear layer at every place: a 1×1 convolution."""
    y = jnp.tensordot(matrix, flat(x), (0, 0), precision=EXACT)
    return (y if bias is None else y + bias[:, None]).reshape(-1, *x.shape[1:])


def flat(x: Grid) -> Float[Array, "features windows"]:
    """One long row for each feature. A CPU is up to twice as quick on it as on short rows."""
    return x.reshape(len(x), -1)


def log_magnitude(w: Array) -> Array:
    """A compressed |w|. It stops rising at 100 σ, so that no contrast is unfamiliar."""
    return jnp.log(1 + 4 * jnp.minimum(w * w, 1e4)) / 2


def saturating_activation(w: Array) -> Array:
    """The part of a coefficient that could be noise: w near 0, at most 2 σ, and 0 far above."""
    square = jnp.minimum(w * w, 1e12)
    return w * jax.lax.rsqrt(1 + square / 4 + (square / 128) ** 2)


@jax.custom_jvp
@jax.jit
def activations(w: Array) -> Array:
    """`log_magnitude` and then `saturating_activation`, along the first axis."""
    return materialise_on_cpu(jnp.concatenate([log_magnitude(w), saturating_activation(w)]))


@activations.defjvp
def _activations_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """In closed form, the gradient takes one kernel, and keeps nothing but w."""
    (w,), (dw,) = primals, tangents
    result, w = activations(w), materialise_on_cpu(w)
    square = jnp.minimum(w * w, 1e12)
    factor = jax.lax.rsqrt(1 + square / 4 + (square / 128) ** 2)
    of_magnitude = jax.lax.select(square < 1e4, 4 * w / (1 + 4 * square), jnp.zeros_like(w))
    of_saturating = factor**3 * (1 - (square / 128) ** 2)
    return result, jnp.concatenate([of_magnitude * dw, of_saturating * dw])


def average_pool(x: Grid) -> Grid:
    """The means on a grid half as fine. An odd side is made even with zeros."""
    x = pad_last(x, [(0, n % 2) for n in x.shape[1:]])
    dims, groups = x.ndim - 1, _in_groups(x)
    for axis in range(2, dims + 2):
        groups = jnp.add(*jnp.unstack(groups, axis=axis))
    return materialise_on_cpu(groups / 2**dims)


def upsample(x: Grid) -> Grid:
    """The same values on a grid twice as fine."""
    for axis in range(x.ndim - 1, 0, -1):
        x = x.repeat(2, axis)
    return x


def add_upsampled(fine: Grid, coarse: Grid) -> Grid:
    """`fine + upsample(coarse)`, which a CPU does several times as quickly in this form."""
    spread = jnp.expand_dims(coarse, range(2, 2 * fine.ndim, 2))
    return materialise_on_cpu(_in_groups(fine) + spread).reshape(fine.shape)


def _in_groups(x: Grid) -> Array:
    """Each axis of the grid as two: which pair of places, and which of the two."""
    return x.reshape(len(x), *[n for size in x.shape[1:] for n in (size // 2, 2)])


def exchange(context: Grid, valid: Grid, weights: dict[str, Array]) -> Grid:
    """Add a message to each window's context. Each `valid` neighbour sends an equal piece of it.

    `context` may be `flat`.
    """
    message = _received(linear(context, weights["send"]), weights["send_bias"], valid)
    return materialise_on_cpu(context + linear(message, weights["receive"]))


@jax.custom_jvp
@jax.jit
def _received(sent: Grid, bias: Array, valid: Grid) -> Grid:
    """At each window, piece k of relu(sent + bias) from neighbour k, or 0 if that is invalid."""
    shape, neighbours = valid.shape[1:], _NEIGHBOURS[valid.ndim - 1]
    count = len(neighbours)
    # Tied to `sent`, the masks stay inside a loop, and do not each need a kernel of their own.
    sent, padded = materialise_on_cpu((sent, pad_last(valid[0], [(1, 1)] * len(shape))))
    masks = [jax.lax.slice(padded, at, at + shape) for at in 1 + np.array(neighbours)]
    masks = jnp.split(materialise_on_cpu(jnp.concatenate(masks)).reshape(count, -1), count)

    # A slice of the flat array is the quickest shift. What wraps around an edge has no valid
    # sender, and is masked.
    whole, length = sent.ravel(), sent.size // count
    biases = jnp.split(bias[:, None], count)
    received = []
    for k, by in enumerate(flat_shifts(neighbours, shape)):
        piece = jax.lax.slice_in_dim(whole, k * length + by, (k + 1) * length + by)
        received.append(jnp.maximum(piece.reshape(-1, valid.size) + biases[k], 0) * masks[k])
    return materialise_on_cpu(jnp.concatenate(received)).reshape(sent.shape)


@_received.defjvp
def _received_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Grid, Grid]:
    """A message changes where it is positive. This compiles to few kernels, and keeps little."""
    received, (sent, bias, _) = _received(*primals), tangents
    shape, neighbours = primals[2].shape[1:], _NEIGHBOURS[primals[2].ndim - 1]
    sent = materialise_on_cpu(sent + jnp.expand_dims(bias, range(1, sent.ndim)))
    pieces = jnp.split(sent.ravel(), len(neighbours))
    moved = [
        jax.lax.pad(piece, piece.dtype.type(0), [(-by, by, 0)])
        for piece, by in zip(pieces, flat_shifts(neighbours, shape), strict=True)
    ]
    return received, jnp.where(
        received > 0, materialise_on_cpu(jnp.concatenate(moved)).reshape(sent.shape), 0
    )

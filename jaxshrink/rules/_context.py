"""Context-coupled shrinkage: a small network sets each coefficient's gain from its surroundings."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT, along, materialise, pad_last

Grid = Float[Array, "features ..."]
# Features of each window, and of each 2×2 group of windows.
Context = tuple[Grid, Grid]
SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))
CORNERS = ((1, 1), (-1, -1), (1, -1), (-1, 1))


def project(x: Grid, matrix: Array, bias: Array | None = None) -> Grid:
    flat = jnp.matmul(matrix.T, x.reshape(len(x), -1), precision=EXACT)
    return (flat if bias is None else flat + bias[:, None]).reshape(-1, *x.shape[1:])


def magnitude(w: Array) -> Array:
    """A compressed |w|. It stops rising at 100 σ, so that no contrast is unfamiliar."""
    return jnp.log(1 + 4 * jnp.minimum(w * w, 1e4)) / 2


def saturation(w: Array) -> Array:
    """The factor that limits w to ±2 σ. Shrinking only that part leaves strong edges alone."""
    return jax.lax.rsqrt(1 + w * w / 4)


def _mixed(context: Grid, live: Grid, weights: Mapping[str, Array], prefix: str = "") -> Grid:
    """Add a message, of which each of the eight neighbouring windows sends an eighth."""
    send, bias, receive = (weights[prefix + name] for name in ("send", "send_bias", "receive"))
    mixed, half = context, len(context)
    # The sides and then the corners: half the memory of both at once, and quicker on a CPU.
    for part, neighbours in ((slice(half), SIDES), (slice(half, None), CORNERS)):
        message = jax.nn.relu(project(context, send[:, part], bias[part])) * live
        moved = [
            jax.lax.pad(piece, piece.dtype.type(0), [(0, 0, 0), (-i, i, 0), (-j, j, 0)])
            for piece, (i, j) in zip(jnp.split(message, 4), neighbours, strict=True)
        ]
        mixed += project(materialise(jnp.concatenate(moved)), receive[part])
        mixed, context = materialise((mixed, context))
    return mixed


def pooled(x: Grid) -> Grid:
    """The means on a grid half as fine. An odd side is made even with zeros."""
    x = pad_last(x, [(0, n % 2) for n in x.shape[1:]])
    for axis in range(1, x.ndim):
        x = along(x, axis, 0, None, 2) + along(x, axis, 1, None, 2)
    return materialise(x) / 2 ** (x.ndim - 1)


def context_gains(
    weights: Mapping[str, Array], w: Grid, context: Context, live: Grid
) -> tuple[Grid, Grid, Context]:
    """Read the coefficients `w` into each window's context, mix contexts, and set the gains.

    Returns the share of each coefficient to remove, the share of what has been removed from it
    so far to give back, and the new context. Windows that are not `live` say nothing.
    """
    fine, coarse = context
    fine += project(magnitude(w), weights["read_magnitude"], weights["read_bias"])
    fine = _mixed(fine + project(w * saturation(w), weights["read_value"]), live, weights)
    coarse += project(pooled(fine * live), weights["down"])
    coarse = _mixed(coarse, pooled(live) > 0, weights, "coarse_")
    fine += project(coarse, weights["up"]).repeat(2, 2).repeat(2, 1)[:, : w.shape[1], : w.shape[2]]
    cut, back = jnp.split(project(fine, 0.3 * weights["write"], weights["write_bias"]), 2)
    cut, w = materialise((cut, w))  # Recomputing the saturation here is cheaper than keeping it.
    return cut * saturation(w), back, (fine, coarse)

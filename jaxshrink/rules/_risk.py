"""Thresholds chosen from the data, for coefficients in units of σ.

Stein's risk estimate is computed from histograms. Those add up over tiles exactly, so a
tiled image gets the thresholds of the whole one.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxshrink._arrays import pad_last, safe_sqrt

_BINS, _WIDTH = 512, 1 / 64
# These and their squares are exact in float32, which never widens what it meets.
_UPPER_EDGES = (np.arange(_BINS, dtype=np.float32) + 1) * _WIDTH
_CENTRES = _UPPER_EDGES - _WIDTH / 2


def universal_threshold(count: ArrayLike) -> Array:
    """√(2 ln n), VisuShrink's threshold (Donoho and Johnstone, 1994)."""
    return jnp.sqrt(2 * jnp.log(jnp.maximum(count, 1)))


def bayes_threshold(mean_square: Array) -> Array:
    """One over the signal's standard deviation (Chang, Yu and Vetterli, 2000)."""
    return jnp.maximum(mean_square - 1, 1e-12) ** -0.5


def histogram(magnitude: Array, mask: Bool[Array, "..."]) -> Int[Array, " bins"]:
    """Counts of the magnitudes under `mask`; the last bin is open-ended."""
    index = jnp.minimum(magnitude / _WIDTH, _BINS - 1).astype(jnp.int32)
    return jnp.zeros(_BINS, jnp.int32).at[index.ravel()].add(mask.ravel().astype(jnp.int32))


def sure_threshold(counts: Int[Array, " bins"], mean_square: Array) -> Array:
    """SureShrink (Donoho and Johnstone, 1995), from a `histogram` of |w|.

    Minimises n - 2 #{|w| ≤ t} + Σ min(|w|, t)² up to the universal threshold. A band too
    sparse for the estimate to be reliable gets the universal threshold itself.
    """
    counts = counts.astype(jnp.result_type(mean_square))
    n = jnp.maximum(jnp.sum(counts), 1)
    limit = universal_threshold(n)
    above = n - jnp.cumsum(counts)
    risk = jnp.cumsum(counts * (_CENTRES**2 - 2)) + above * _UPPER_EDGES**2
    best = jnp.asarray(_UPPER_EDGES)[jnp.argmin(jnp.where(limit >= _UPPER_EDGES, risk, jnp.inf))]
    return jnp.where(mean_square - 1 <= jnp.log2(n) ** 1.5 / jnp.sqrt(n), limit, best)


def block_energy(w: Array, side: int, gap: int) -> Array:
    """For each coefficient, the sum of squares of its block of `side` samples, `gap` apart."""
    squares = pad_last(w * w, [(0, -n % (side * gap)) for n in w.shape])
    blocks = squares.reshape([k for n in squares.shape for k in (n // (side * gap), side, gap)])
    sums = blocks.sum(tuple(range(1, blocks.ndim, 3)), keepdims=True)
    return jnp.broadcast_to(sums, blocks.shape).reshape(squares.shape)[tuple(map(slice, w.shape))]


def block_histogram(w: Array, mask: Array, side: int, gap: int) -> Int[Array, " bins"]:
    return histogram(safe_sqrt(block_energy(w, side, gap) / side**w.ndim), mask)


def block_choice(counts: Float[Array, "sizes bins"], sizes: list[int]) -> tuple[Array, Array]:
    """The block size's index and the λ that minimise SURE (Cai and Zhou, 2009).

    Under the gain (1 - λ / S²)₊ a block of d coefficients has the risk estimate d + S² - 2d
    where S² ≤ λ, and d + (λ² - 2λ(d - 2)) / S² elsewhere. λ runs from d - 2 to 2d ln n.
    """
    d = np.array(sizes, counts.dtype)[:, None]
    s2, limit = d * _CENTRES**2, d * _UPPER_EDGES**2
    inverse: Float[Array, "sizes bins"] = counts / s2
    inverse_above = jnp.cumsum(inverse[:, ::-1], 1)[:, ::-1] - inverse
    risk = jnp.cumsum(counts * (s2 - 2 * d), 1) + (limit**2 - 2 * limit * (d - 2)) * inverse_above
    largest = universal_threshold(jnp.sum(counts[0]))
    allowed = (limit >= d - 2) & (largest >= _UPPER_EDGES)
    best = jnp.argmin(jnp.where(allowed, risk / d, jnp.inf))
    return best // _BINS, jnp.asarray(limit).ravel()[best]

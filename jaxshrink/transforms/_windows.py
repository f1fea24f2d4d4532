"""Half-overlapping windows of side 4, for filter banks that are a matrix product per window.

Images are held as 2×2 blocks, samples first. A window is then four neighbouring blocks, and
neither cutting nor overlap-adding needs a strided access. In a volume, a block is 2×2×2.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshrink._arrays import along, centred, materialise, pad_last
from jaxshrink.transforms._dct import dct_matrix

STRIDE, SIDE = 2, 4


def _corners(dims: int) -> list[tuple[int, ...]]:
    return list(np.ndindex((2,) * dims))


def _in_blocks(shape: tuple[int, ...]) -> list[int]:
    """Each axis as two: which block, and where in it."""
    return [n for size in shape for n in (size // STRIDE, STRIDE)]


def _samples_first(dims: int) -> list[int]:
    """The order of (channels, *`_in_blocks`) that puts a block's samples and channels first."""
    return [*range(2, 2 * dims + 1, 2), 0, *range(1, 2 * dims, 2)]


def to_blocks(x: Float[Array, "channels ..."]) -> Float[Array, "block ..."]:
    split = _in_blocks(x.shape[1:])
    x = x.reshape(len(x), *split).transpose(_samples_first(x.ndim - 1))
    return materialise(x.reshape(-1, *split[::2]))


def from_blocks(x: Float[Array, "block ..."]) -> Float[Array, "channels ..."]:
    dims, counts = x.ndim - 1, x.shape[1:]
    x = x.reshape(*[STRIDE] * dims, -1, *counts).transpose(np.argsort(_samples_first(dims)))
    return x.reshape(-1, *[n * STRIDE for n in counts])


def windows(blocks: Float[Array, "block ..."]) -> Float[Array, "window ..."]:
    """Along each axis, there is one window fewer than there are blocks."""
    counts = blocks.shape[1:]
    corners = [
        blocks[:, *[slice(i, n - 1 + i) for i, n in zip(corner, counts, strict=True)]]
        for corner in _corners(len(counts))
    ]
    return materialise(jnp.concatenate(corners))


def overlap_average(x: Float[Array, "window ..."]) -> Float[Array, "block ..."]:
    """The inverse of `windows`, but for the outermost blocks."""
    corners = _corners(x.ndim - 1)
    placed = [
        jax.lax.pad(part, x.dtype.type(0), [(0, 0, 0), *[(i, 1 - i, 0) for i in corner]])
        for part, corner in zip(jnp.split(x, len(corners)), corners, strict=True)
    ]
    return materialise(functools.reduce(jnp.add, placed) / len(corners))


def touching(inside: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """Which windows hold a marked pixel."""
    marked = inside.reshape(_in_blocks(inside.shape)).any(tuple(range(1, 2 * inside.ndim, 2)))
    for axis in range(inside.ndim):
        marked = along(marked, axis, 0, -1) | along(marked, axis, 1, None)
    return materialise(marked)


def dct_filters(channels: int, dims: int = 2) -> Float[np.ndarray, "window bands"]:
    """The orthonormal DCT of each channel, for the sample order of `windows`."""
    basis = functools.reduce(np.kron, [dct_matrix(SIDE)] * dims).T
    blocks_first = [*range(0, 2 * dims, 2), *range(1, 2 * dims, 2), 2 * dims]
    basis = basis.reshape(*_in_blocks((SIDE,) * dims), -1).transpose(blocks_first)
    return np.kron(basis.reshape(SIDE**dims, -1), np.eye(channels))


def means(x: Float[Array, "1 height width"]) -> Float[Array, "1 rows columns"]:
    blocks = to_blocks(x).mean(0, keepdims=True)
    rows = blocks[:, :-1] + blocks[:, 1:]
    return (rows[..., :-1] + rows[..., 1:]) / 4


def covariance(correlation: Float[Array, "channels lags lags"]) -> Float[Array, "window window"]:
    """That of a window's samples, for independent channels with these centred autocorrelations."""
    near = centred(pad_last(correlation, [(SIDE, SIDE)] * 2), (2 * SIDE - 1,) * 2)
    corner_row, corner_column, row, column = np.indices((2, 2, STRIDE, STRIDE)).reshape(4, -1)
    y, x = STRIDE * corner_row + row, STRIDE * corner_column + column
    by_channel = near[:, y[:, None] - y + SIDE - 1, x[:, None] - x + SIDE - 1]
    same_channel = np.eye(len(near), dtype=near.dtype)[:, None]
    return (by_channel.transpose(1, 0, 2)[..., None] * same_channel).reshape(len(y) * len(near), -1)

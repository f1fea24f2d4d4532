"""Half-overlapping 4×4 windows, for filter banks that are a matrix product per window.

Images are held as 2×2 blocks, samples first. A window is then four neighbouring blocks, and
neither cutting nor overlap-adding needs a strided access.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshrink._arrays import centred, materialise, pad_last
from jaxshrink.transforms._dct import dct_matrix

STRIDE, SIDE = 2, 4
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def to_blocks(x: Float[Array, "channels height width"]) -> Float[Array, "block rows columns"]:
    channels, height, width = x.shape
    x = x.reshape(channels, height // STRIDE, STRIDE, width // STRIDE, STRIDE)
    return materialise(x.transpose(2, 4, 0, 1, 3).reshape(-1, height // STRIDE, width // STRIDE))


def from_blocks(x: Float[Array, "block rows columns"]) -> Float[Array, "channels height width"]:
    _, rows, columns = x.shape
    x = x.reshape(STRIDE, STRIDE, -1, rows, columns).transpose(2, 3, 0, 4, 1)
    return x.reshape(-1, rows * STRIDE, columns * STRIDE)


def windows(blocks: Float[Array, "block rows columns"]) -> Float[Array, "window rows-1 columns-1"]:
    _, rows, columns = blocks.shape
    corners = [blocks[:, i : rows - 1 + i, j : columns - 1 + j] for i, j in _CORNERS]
    return materialise(jnp.concatenate(corners))


def overlap_average(
    x: Float[Array, "window rows columns"],
) -> Float[Array, "block rows+1 columns+1"]:
    """The inverse of `windows`, but for the outermost blocks."""
    parts = zip(jnp.split(x, 4), _CORNERS, strict=True)
    placed = [
        jax.lax.pad(p, x.dtype.type(0), [(0, 0, 0), (i, 1 - i, 0), (j, 1 - j, 0)])
        for p, (i, j) in parts
    ]
    return materialise(functools.reduce(jnp.add, placed) / 4)


def touching(inside: Bool[Array, "height width"]) -> Bool[Array, "rows columns"]:
    """Which windows hold a marked pixel."""
    height, width = inside.shape
    blocks = inside.reshape(height // STRIDE, STRIDE, width // STRIDE, STRIDE).any((1, 3))
    rows = blocks[:-1] | blocks[1:]
    return materialise(rows[:, :-1] | rows[:, 1:])


def dct_filters(channels: int) -> Float[np.ndarray, "window bands"]:
    """The orthonormal DCT of each channel, for the sample order of `windows`."""
    basis = np.kron(dct_matrix(SIDE), dct_matrix(SIDE)).T
    basis = basis.reshape(2, STRIDE, 2, STRIDE, -1).transpose(0, 2, 1, 3, 4).reshape(SIDE**2, -1)
    return np.kron(basis, np.eye(channels))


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

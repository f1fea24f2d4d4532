"""Missing pixels. The edge of a hole is treated as the image's border is: it mirrors."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxshrink._arrays import AnyArray, namespace
from jaxshrink.transforms import fold

_FAR = np.iinfo(np.int32).max
_HOST_CHUNK = 2**20  # The indices for this many pixels are in memory at once.


def fill_missing(image: AnyArray, valid: AnyArray | None) -> tuple[AnyArray, AnyArray | None]:
    """The image with its missing pixels mirroring the nearest valid ones, and a mask as large."""
    if valid is None:
        return image, None
    valid = known = namespace(valid).broadcast_to(valid, image.shape)
    xp = namespace(image, valid)
    image = xp.where(valid, image, image.dtype.type(0))
    # A pixel without a valid one in its row or column gets its value in the next round.
    for _ in range(image.ndim - 1):
        if xp is np and known.all():
            break
        image, known = _fill_along_axes(image, known)
    return image, valid


def _fill_along_axes(image: AnyArray, valid: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(image, valid)
    result, distance = image, xp.where(valid, np.int32(0), np.int32(_FAR))
    for axis in range(1, image.ndim):
        lines = [xp.moveaxis(x, axis, -1) for x in (image, valid)]
        mirror = _mirror_in_chunks if xp is np else _mirror
        values, gaps = (xp.moveaxis(x, -1, axis) for x in mirror(*lines))
        result, distance = xp.where(gaps < distance, values, result), xp.minimum(gaps, distance)
    return result, distance < _FAR


def _mirror_in_chunks(lines: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, gaps = np.empty_like(lines), np.empty_like(lines, np.int32)
    step = max(1, _HOST_CHUNK // lines.shape[-1])
    for plane in np.ndindex(lines.shape[:-2]):
        for start in range(0, lines.shape[-2], step):
            part = (*plane, slice(start, start + step))
            values[part], gaps[part] = _mirror(lines[part], valid[part])
    return values, gaps


def _mirror(lines: AnyArray, valid: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Along the last axis: each sample's image in the nearest valid run, and its distance."""
    xp, size = namespace(lines, valid), lines.shape[-1]
    position = np.arange(size, dtype=np.int32)

    def at(x: AnyArray, index: AnyArray) -> AnyArray:
        return xp.take_along_axis(x, xp.clip(index, 0, size - 1), -1)

    before, after = _nearest(valid)
    to_before = xp.where(before >= 0, position - before, _FAR)
    to_after = xp.where(after < size, after - position, _FAR)
    nearest = xp.where(to_before <= to_after, before, after)
    hole_before, hole_after = _nearest(~valid)
    start = at(hole_before, nearest) + 1
    length = xp.maximum(at(hole_after, nearest) - start, 1)
    source = start + fold(position - start, length, "mirror")
    return at(lines, source), xp.minimum(to_before, to_after)


def _nearest(marked: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The last marked position up to each one (or -1), and the next from it on (or the size)."""
    xp, size = namespace(marked), marked.shape[-1]
    position = np.arange(size, dtype=np.int32)
    up_to, from_on = xp.where(marked, position, -1), xp.where(marked, position, size)
    if xp is jnp:
        axis = marked.ndim - 1
        return jax.lax.cummax(up_to, axis), jax.lax.cummin(from_on, axis, reverse=True)
    backwards = np.minimum.accumulate(from_on[..., ::-1], -1)
    return np.maximum.accumulate(up_to, -1), backwards[..., ::-1]

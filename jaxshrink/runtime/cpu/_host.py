"""The host's cores and memory."""

import functools
import math
import os

import numpy as np

from jaxshrink._arrays import round_up


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX adopts without a copy."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = round_up(buffer.ctypes.data, 64) - buffer.ctypes.data
    return buffer[start : start + size].view(dtype).reshape(shape)


@functools.cache
def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones and fetches no new pages."""
    np.empty(31 * 2**20, np.uint8)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

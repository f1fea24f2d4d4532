"""What lies beyond the edge of a signal."""

from typing import Any

from jaxtyping import Array

from jaxshrink._arrays import pad_last

BOUNDARIES = ("mirror", "periodic")


def fold(index: Any, size: Any, boundary: str) -> Any:
    """Map any position to one in [0, size). A mirror repeats the edge sample: b a | a b."""
    if boundary == "periodic":
        return index % size
    index = index % (2 * size)
    return index + (index >= size) * (2 * size - 1 - 2 * index)


def extend(x: Array, widths: list[tuple[int, int]], boundary: str) -> Array:
    """Pad the last `len(widths)` axes by any amount."""
    return pad_last(x, widths, "wrap" if boundary == "periodic" else "symmetric")

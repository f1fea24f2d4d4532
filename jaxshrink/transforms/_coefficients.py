"""The result of a multilevel analysis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

from jaxshrink._pytree import Pytree, static

# One level's bands: a tuple, or an array with the bands along its first axis.
Bands = Any
Rule = Callable[[Bands, int], Sequence[Array] | Array]


class Coefficients(Pytree):
    """A coarse approximation and detail bands, as a pytree.

    Attributes:
        approximation: what is left after the last level.
        details: one tuple of bands per level, finest first. Bands are in the order of
            PyWavelets' sorted keys: in 2-D "ad", "da", "dd", which is x, y, xy.
        shape: the analysed signal's spatial shape.
        decisions: an adaptive transform's choices, which synthesis repeats.
    """

    approximation: Array
    details: tuple[tuple[Array, ...], ...]
    shape: tuple[int, ...] = static()
    decisions: Any = None

    def shrink(self, rule: Rule) -> "Coefficients":
        """Replace each level's bands by `rule(bands, level)`; the finest level is 1."""
        details = tuple(tuple(rule(bands, i + 1)) for i, bands in enumerate(self.details))
        return dataclasses.replace(self, details=details)


def halved_shapes(shape: tuple[int, ...], levels: int, extra: int = 1) -> list[tuple[int, ...]]:
    """The input shape of each level of a decimated transform that maps n to (n + extra) // 2."""
    shapes = [shape]
    for _ in range(levels - 1):
        shapes.append(tuple((n + extra) // 2 for n in shapes[-1]))
    return shapes

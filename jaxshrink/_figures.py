"""Figures without pyplot, so that they need no display and leave no global state."""

from __future__ import annotations

import functools
import io
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def grid(
    count: int, columns: int = 3, size: tuple[float, float] = (4.0, 3.2)
) -> tuple[Figure, list[Any]]:
    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    # A notebook does not show a figure from outside pyplot without this.
    vars(figure)["_repr_png_"] = functools.partial(png, figure)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()

"""Figures without pyplot, so that they need no display and leave no global state."""

from __future__ import annotations

import functools
import io
import math
from typing import TYPE_CHECKING, Any

import numpy as np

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


def own_or_given(ax: Any, count: int, **layout: Any) -> tuple[Figure, list[Any]]:
    """The caller's axes with their figure, or else a new `grid`."""
    if ax is None:
        return grid(count, **layout)
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"this plot has {count} panels, and ax has {len(axes)}; pass one for each")
    return axes[0].figure, axes


def fix_layout(figure: Figure) -> None:
    """Lay a finished figure out once. Each file that is saved would take as long again for that."""
    add_fallback_fonts(figure)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def pdf(figure: Figure) -> bytes:
    """After `fix_layout`. It has TrueType fonts, which journals ask for, and no date."""
    from matplotlib import rc_context

    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def png(figure: Figure) -> bytes:
    add_fallback_fonts(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def add_fallback_fonts(drawing: Any) -> None:
    """Draw each character with an installed font that has it, and spell it out if none does."""
    from matplotlib.text import Text

    for text in drawing.findobj(Text):
        fonts = {c: _font_with(c) for c in text.get_text() if not c.isascii()}
        escapes = {ord(c): ascii(c)[1:-1] for c, font in fonts.items() if font is None}
        text.set_text(text.get_text().translate(escapes))
        text.set_fontfamily([*text.get_fontfamily(), *filter(None, set(fonts.values()))])


@functools.cache
def _font_with(character: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    # One of matplotlib's own fonts has a placeholder for every character.
    fonts = [font for font in fontManager.ttflist if not font.name.startswith("Last Resort")]
    fonts.sort(key=lambda font: (font.name != "DejaVu Sans", font.style != "normal"))
    return next((f.name for f in fonts if get_font(f.fname).get_char_index(ord(character))), None)

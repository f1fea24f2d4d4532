"""Figures. They are built without pyplot, so they need no display and leave no global state."""

from __future__ import annotations

import functools
import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxshrink.denoisers import Composed, Denoiser, HaarShrinkage, Level, Slice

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


def literal(name: str) -> str:
    """A label that matplotlib shows as it is, and that leaves room for the plot."""
    name = name.encode("utf-8", "replace").decode()
    return (name if len(name) <= 32 else "…" + name[-31:]).replace("$", r"\$")


def curves(sigmas: Sequence[float], methods: Mapping[str, Callable[[str], np.ndarray]]) -> Figure:
    """Each method is a function from a metric's name to its value at each σ."""
    figure, axes = grid(3, size=(4.3, 3.8))
    for ax, (metric, label) in zip(
        axes, {"mse": "MSE", "psnr": "PSNR (dB)", "ssim": "SSIM"}.items(), strict=True
    ):
        order = np.argsort(sigmas)
        for i, curve in enumerate(methods.values()):
            style = {"color": f"C{i % 10}", "linestyle": ("-", "--", ":")[i // 10 % 3]}
            ax.plot(
                np.array(sigmas)[order],
                curve(metric)[order],
                marker=".",
                **style,
            )
        ax.set(xlabel="σ", ylabel=label)
        ax.grid(alpha=0.3)
    figure.legend(axes[0].lines, list(map(literal, methods)), loc="outside right center")
    return figure


def rule_curves(model: Denoiser) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Output against input, in units of σ, for a denoiser whose rule is a fixed function."""
    w = np.linspace(0, 10, 201, dtype=np.float32)
    if isinstance(model, Slice):
        rows = np.unique(np.linspace(0, len(model.values) - 1, 4).astype(int))
        through = [[0, *np.asarray(model.values[k]), model.knots[-1]] for k in rows]
        return {
            f"band {k + 1}": (w, np.interp(w, model.knots, v))
            for k, v in zip(rows, through, strict=True)
        }
    if not isinstance(model, HaarShrinkage | Composed) or model.needs_parents:
        return {}
    transform: Any = model.transform if isinstance(model, Composed) else model.transform_for(2)
    if not hasattr(transform, "levels") or getattr(transform, "spatial_dims", 2) != 2:
        return {}
    # A constant band per input value, so that rules which look at neighbours can run too.
    bands = jnp.zeros((3, len(w), 8)).at[0].set(w[:, None])
    levels = [Level(k, tuple(bands), transform, bands[0] > 0) for k in (1, 2, 3, 4)]
    found = {
        f"level {level.number}": (w, np.asarray(model.shrink_level(level)[0][:, 4]))
        for level in levels[: transform.levels]
    }
    first = found["level 1"]
    return (
        {"every level": first} if all(np.array_equal(first, c) for c in found.values()) else found
    )


def rules(models: Mapping[str, Denoiser], columns: int = 3) -> Figure | None:
    drawn = {name: found for name, model in models.items() if (found := rule_curves(model))}
    if not drawn:
        return None
    figure, axes = grid(len(drawn), columns)
    for ax, (name, found) in zip(axes, drawn.items(), strict=True):
        ax.axline((0, 0), slope=1, color="0.8", linewidth=1)
        for (label, curve), style in zip(found.items(), ("-", "-", "-.", "--"), strict=False):
            ax.plot(*curve, style, label=label)
        ax.set(title=literal(name), xlabel="coefficient / σ", ylabel="shrunken / σ")
        ax.legend()
    return figure


def panels(
    images: Mapping[str, Any], low: float, high: float, columns: int = 4, side: float = 2.8
) -> Figure:
    """Images of shape (height, width) or (height, width, channels), on one grey scale."""
    height, width = np.shape(next(iter(images.values())))[:2]
    figure, axes = grid(
        len(images), columns, (side, side * float(np.clip(height / width, 0.3, 2)) + 0.3)
    )
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        x = np.clip((np.atleast_3d(np.asarray(image, np.float32)) - low) / (high - low or 1), 0, 1)
        ax.imshow(x if x.shape[-1] == 3 else x.mean(-1), cmap="gray", vmin=0, vmax=1)
        ax.set_title(name, fontsize=10)
        ax.set_axis_off()
    return figure

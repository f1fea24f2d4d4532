"""Figures 1 to 3 of the generic-shrinkage paper: the learned rules, and λ against scale and σ."""

from pathlib import Path

import numpy as np

from experiments._support import generic_protocol as protocol
from experiments._support.common import keep, main
from jaxshrink.evaluation import grid, rules


def run(data: Path, train_images: int = 40, out: Path = protocol.OUT) -> None:
    """Figures 1 to 3 of the generic-shrinkage paper: the learned rules and their contrasts.

    Args:
        data: the folder that holds BSDS500 and BSD68.
        train_images: how many training crops to use. The paper has 400.
        out: where the results go.
    """
    result = protocol.sweep(data, train_images, out)
    fitted, generic = result.denoisers["per-scale"], vars(result.denoisers["generic"][25.0])
    keep(out, "generic-rules", rules({f"σ = {s:g}": fitted[s] for s in (25.0, 50.0)}))

    figure, axes = grid(3)
    levels, sigmas = np.arange(protocol.STRUCTURE["levels"]) + 1, np.array(result.sigmas)
    for ax, (name, factor, label) in zip(
        axes, [("lambda1", "alpha", "λ₁"), ("lambda2", "beta", "λ₂")], strict=False
    ):
        contrasts = np.array([sigma * getattr(fitted[sigma], name) for sigma in result.sigmas])
        for sigma in (10, 25, 50):
            (line,) = ax.plot(levels, contrasts[sigmas == sigma][0], "o", label=f"σ = {sigma}")
            ax.plot(levels, generic[factor] * sigma / levels**2, color=line.get_color())
        ax.set(
            xlabel="level ℓ", ylabel=label, yscale="log", title="dots: per-scale, lines: generic"
        )
        for level in (3, 4):
            axes[2].plot(sigmas, contrasts[:, level - 1], ".-", label=f"{label}, ℓ = {level}")
    axes[2].set(xlabel="σ", ylabel="λ", title="per-scale")
    for ax in axes:
        ax.legend()
    keep(out, "generic-contrasts", figure)


if __name__ == "__main__":
    main(run)

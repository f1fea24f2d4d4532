"""The ablation in section 4.2 of the generic-shrinkage paper, at σ = 25."""

from pathlib import Path

import jaxshrink as js
from experiments._support import generic_protocol as protocol
from experiments._support.common import KEY, main, table

PAPER = (156.8, 156.3, 148.7, 132.2)


def run(data: Path, train_images: int = 40, out: Path = protocol.OUT) -> None:
    """The ablation in section 4.2 of the generic-shrinkage paper, at sigma 25.

    Args:
        data: the folder that holds BSDS500 and BSD68.
        train_images: how many training crops to use. The paper has 400.
        out: where the results go.
    """
    haar, rules = js.transforms.Haar(**protocol.STRUCTURE), js.rules
    methods = {
        "coupled hard threshold": protocol.classical("hard"),
        "smooth, λ₂ = λ₁": js.compose(
            rules.coupled(rules.perona_malik), transform=haar, contrast=4
        ),
        "with amplification": js.compose(
            rules.coupled(rules.fab), transform=haar, lambda1=6, lambda2=9
        ),
        "adapted to the scale": js.load("per-scale", **protocol.STRUCTURE),
    }
    train, test = protocol.images(data, train_images)
    result = js.sweep(methods, test, [25.0], key=KEY, train=train)
    rows = [
        [row["method"], row["mse"], paper, f"{row['mse'] / paper - 1:+.1%}"]
        for row, paper in zip(result.rows, PAPER, strict=True)
    ]
    table(out, "ablation", ["rule", "test MSE", "paper", "difference"], rows, digits=1)


if __name__ == "__main__":
    main(run)

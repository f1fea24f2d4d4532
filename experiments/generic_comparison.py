"""Figures 4 and 5 of the generic-shrinkage paper: generic against the classical rules."""

from pathlib import Path

import jaxshrink as js
from experiments._support import generic_protocol as protocol
from experiments._support.common import keep, main, noisy, scored_panels, table


def run(data: Path, train_images: int = 40, out: Path = protocol.OUT) -> None:
    """Figures 4 and 5 of the generic-shrinkage paper: generic against the classical rules.

    Args:
        data: the folder that holds BSDS500 and BSD68.
        train_images: how many training crops to use. The paper has 400.
        out: where the results go.
    """
    result = protocol.sweep(data, train_images, out)
    generic = vars(result.denoisers["generic"][25.0])
    table(out, "constants", ["α", "β"], [[float(generic["alpha"]), float(generic["beta"])]])
    mse = {name: result.curve(name, "mse") for name in result.denoisers}
    at = [result.sigmas.index(sigma) for sigma in (10, 25, 50)]
    rows = [
        [
            name,
            *curve[at],
            curve.mean(),
            f"{curve.mean() / mse['per-scale'].mean() - 1:+.1%}",
            f"{(mse['generic'] < curve).sum()} of {len(curve)}",
        ]
        for name, curve in mse.items()
    ]
    header = ["MSE", "σ = 10", "σ = 25", "σ = 50", "mean", "over per-scale", "generic is ahead at"]
    table(out, "comparison", header, rows, digits=1)
    keep(out, "generic-curves", result.plot())

    clean = js.dataset("embedded", "test")[0][60:316, 130:386]
    image = noisy(clean, 50)
    results = {
        name: result.denoisers[name][50.0](image, 50) for name in (*protocol.CLASSICAL, "generic")
    }
    keep(out, "generic-images", scored_panels(clean, {"noisy": image} | results, columns=3))


if __name__ == "__main__":
    main(run)

"""What each part of the cascade is worth, from short training runs without it."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, table
from experiments.quality import mean_psnr
from jaxshrink.denoisers import Cascade
from jaxshrink.fitting import default_optimizer

# The weights that are held at their starting value, or at zero, to take a part out.
WITHOUT = {
    "nothing": (),
    "learned filters (a fixed DCT)": ("analysis", "synthesis"),
    "the coefficients' signs": ("read_value",),
    "the coarse context": ("up",),
    "all context from other windows": ("up", "receive"),
}


def holding(start: Cascade, names: tuple[str, ...]) -> Any:
    """Cancels the updates of some weights. The mask is state, so all variants compile alike."""
    trainable = [np.float32(name not in names) for name in sorted(start.weights)]
    return optax.GradientTransformation(
        lambda _: trainable,
        lambda updates, mask, _=None: (jax.tree.map(jax.numpy.multiply, updates, mask), mask),
    )


def run(data: Path, steps: int = 800, stages: int = 3, out: Path = RESULTS / "cascade") -> None:
    """What each part of the cascade is worth, from short training runs without it.

    Args:
        data: the folder that holds BSDS500.
        steps: the length of each run.
        stages: the depth of the model.
        out: where the table goes.
    """
    train, validation = (js.dataset(data / "BSDS500", s, crop=256) for s in ("train", "validation"))
    shipped: Any = js.load("cascade")
    full, rows = shipped.reinitialised(KEY, stages=stages), []
    for part, names in WITHOUT.items():
        zeroed = {n: 0 * full.weights[n] for n in names if n not in ("analysis", "synthesis")}
        start = full.replace(weights=full.weights | zeroed)
        optimizer = optax.chain(default_optimizer(5e-3, steps), holding(start, names))
        result = js.fit(
            start,
            train,
            sigmas=[15, 25, 50],
            key=KEY,
            optimizer=optimizer,
            steps=steps,
            batch_size=2,
        )
        rows.append([part, mean_psnr(validation, 25, method=result.denoiser)])
    rows.append(["the stages (`generic` alone)", mean_psnr(validation, 25, method="generic")])
    table(out, "ablation", ["without", "validation PSNR at σ = 25"], rows)


if __name__ == "__main__":
    main(run)

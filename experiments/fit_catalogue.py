"""Fit the catalogue's shipped parameters, other than cascade's, on BSDS500."""

from pathlib import Path
from typing import Any

import jaxshrink as js
from experiments._support.common import KEY, main
from jaxshrink.cli import check_choice, say
from jaxshrink.denoisers import KINDS, Slice, WeightedSlice
from jaxshrink.pretrained import FOLDER

STARTS: dict[str, dict[str, Any]] = {
    "soft": {"threshold": 1.5},
    "hard": {"threshold": 3.0},
    "garrote": {"threshold": 2.0},
    "per-scale": {"lambda1": [3.5, 1.3, 0.6, 0.3], "lambda2": [3.5, 2.2, 1.0, 0.6]},
    "tv": {"weight": 0.7},
    "hybrid": {"space": 2.0, "contrast": 0.7},
}
SLICES = {"slice": Slice, "weighted-slice": WeightedSlice}
# Strong noise does not determine per-scale's finest level. Even so the loss is flat there, and a
# new fit may give other values for the same PSNR. Sweep folders identify the shipped ones.
SIGMAS = {"slice": [20.0], "weighted-slice": [20.0], "per-scale": [10.0, 15.0, 25.0]}


def run(data: Path, methods: tuple[str, ...] = (*STARTS, *SLICES), out: Path = FOLDER) -> None:
    """Fit the catalogue's shipped parameters, other than cascade's, on BSDS500.

    Args:
        data: the folder that holds BSDS500.
        methods: which to fit.
        out: where the parameter files go.
    """
    for name in methods:
        check_choice("method", name, [*STARTS, *SLICES])
        start = SLICES[name].identity() if name in SLICES else KINDS[name](**STARTS[name])
        crop, limit = (64, 400) if name in SLICES else (128, 50)
        sigmas = SIGMAS.get(name, [15.0, 25.0, 50.0])
        images = js.dataset(data / "BSDS500", "train", crop=crop, limit=limit)
        result = js.fit(start, images, sigmas=sigmas, key=KEY)
        if not result.converged:
            raise ValueError(f"{name} was not saved: {result.message}")
        notes = {
            "command": f"python -m experiments.fit_catalogue --methods {name}",
            "training": f"{limit} crops of {crop}² from BSDS500 train and test",
            "sigmas": sigmas,
        }
        js.save(result.denoiser, out / f"{name}.safetensors", notes=notes)
        say(f"{name}: loss {result.losses[0]:.5g} -> {result.losses[-1]:.5g}; {result.message}")


if __name__ == "__main__":
    main(run)

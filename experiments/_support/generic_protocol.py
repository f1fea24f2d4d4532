"""The protocol of Alt and Weickert: 256² crops, 8 periodic levels, σ from 10 to 60."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxshrink as js
from experiments._support.common import KEY, RESULTS
from jaxshrink.cli import progress

OUT = RESULTS / "generic"
STRUCTURE: dict[str, Any] = {"levels": 8, "boundary": "periodic"}
SIGMAS = np.arange(10, 61, 2.5).tolist()
CLASSICAL = ("soft", "hard", "garrote")


def images(data: Path, train_images: int) -> tuple[Any, Any]:
    train = js.dataset(data / "BSDS500", "train", crop=256, limit=train_images)
    return train, js.dataset(data / "BSD68", crop=256)


def classical(name: str) -> js.Denoiser:
    return js.load(name, coupled=True, threshold={"hard": 4.0}.get(name, 2.5), **STRUCTURE)


def sweep(data: Path, train_images: int, out: Path) -> js.SweepResult:
    """The sweep behind figures 1 to 5. It is computed once, and read from `out` afterwards."""
    methods = {name: classical(name) for name in CLASSICAL}
    methods["per-scale"] = js.load("per-scale", **STRUCTURE)
    methods["generic"] = js.load("generic", alpha=3.0, beta=12.0, **STRUCTURE)
    methods["published"] = js.load("generic", **STRUCTURE)
    fit = dict.fromkeys([*CLASSICAL, "per-scale"], "each") | {"generic": "once"}
    train, test = images(data, train_images)
    with progress(None) as update:
        return js.sweep(
            methods,
            test,
            SIGMAS,
            key=KEY,
            train=train,
            fit=fit,
            out=out / "sweep",
            progress=lambda name, sigma: update(
                SIGMAS.index(sigma) + 1, f"{name}, sigma {sigma:g}"
            ),
        )

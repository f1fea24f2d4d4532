"""What a sweep returns."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxshrink._checks import check_choice
from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._figures import curves
from jaxshrink.evaluation._scores import METRICS


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SweepResult:
    """Mean scores over the images.

    Attributes:
        sigmas: the noise levels.
        rows: a dict per method and σ, with the keys method, sigma, mse, psnr and ssim.
        denoisers: `denoisers[name][sigma]` is the one that was scored.
        unconverged: the (name, σ) of fits that did not converge; σ is None for a shared fit.
        data_range: the range behind PSNR and SSIM.
    """

    sigmas: tuple[float, ...]
    rows: tuple[dict[str, Any], ...]
    denoisers: dict[str, dict[float, Denoiser]]
    unconverged: tuple[tuple[str, float | None], ...]
    data_range: float

    def curve(self, method: str, metric: str = "psnr") -> np.ndarray:
        """One method's "mse", "psnr" or "ssim" at each of `sigmas`."""
        check_choice("method", method, self.denoisers)
        check_choice("metric", metric, METRICS)
        return np.array([row[metric] for row in self.rows if row["method"] == method])

    def plot(self) -> Any:
        """A matplotlib figure of the three metrics against σ."""
        return curves(
            self.sigmas, {name: functools.partial(self.curve, name) for name in self.denoisers}
        )

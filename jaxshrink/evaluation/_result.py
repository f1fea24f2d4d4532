"""What a sweep returns."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxshrink._checks import check_choice
from jaxshrink._figures import png
from jaxshrink.evaluation import _figures, _tables
from jaxshrink.evaluation._tables import METRICS, Interval, Level


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SweepResult:
    """The scores of a sweep. It prints as a table, and a notebook shows its curves too.

    Attributes:
        sigmas: the levels of the added noise. Real pairs have the one level None.
        rows: a dict per method and σ, with the keys method, sigma and each metric. The
            scores are means over the images and the draws of noise.
        denoisers: `denoisers[name][sigma]` is the one that was scored.
        unconverged: the (name, σ) of fits that did not converge; σ is None for a shared fit.
        data_range: the range behind PSNR and SSIM.
        baseline: the method that the others are compared with; None is the first.
        seconds: for each method, the time of its "fit" and its "score", compilation included.
            A sweep with a folder also times one warm "call" on the first image.
        metrics: "mse", "psnr", "ssim" and the caller's.
    """

    sigmas: tuple[Level, ...]
    rows: tuple[dict[str, Any], ...]
    denoisers: dict[str, dict[Level, Any]]
    unconverged: tuple[tuple[str, Level], ...]
    data_range: float
    baseline: str | None = None
    seconds: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    metrics: tuple[str, ...] = METRICS
    # For each method, (sigmas, images, repeats, metrics).
    _scores: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def curve(self, method: str, metric: str = "psnr") -> np.ndarray:
        """One method's mean of one of `metrics` at each of `sigmas`."""
        check_choice("method", method, self.denoisers)
        check_choice("metric", metric, self.metrics)
        return np.array([row[metric] for row in self.rows if row["method"] == method])

    def per_image(
        self, method: str, metric: str = "psnr"
    ) -> Float[np.ndarray, "sigmas images repeats"]:
        """The scores behind `curve`, for each image and each draw of the noise."""
        check_choice("method", method, self.denoisers)
        check_choice("metric", metric, self.metrics)
        if method not in self._scores:
            raise ValueError(
                "this result holds only means; run its sweep again on the same folder, which "
                "keeps the fits and adds each image's scores"
            )
        return self._scores[method][..., self.metrics.index(metric)].copy()

    def difference(
        self, method: str, baseline: str | None = None, metric: str = "psnr"
    ) -> Interval:
        """`(mean, low, high)` at each σ: the method minus the baseline, with its 95 % interval.

        It is Student's interval over the images, whose draws of noise are averaged first. Its ends
        are NaN for a single image.
        """
        from scipy.special import stdtrit  # Student's quantiles, without loading scipy.stats

        baseline = self._baseline if baseline is None else baseline
        with np.errstate(invalid="ignore"):  # A perfect result has an infinite PSNR.
            paired = self.per_image(method, metric) - self.per_image(baseline, metric)
            by_image, count = paired.mean(-1), paired.shape[1]
            error = by_image.std(-1, ddof=1) / count**0.5 if count > 1 else np.nan
            mean, half = by_image.mean(-1), stdtrit(max(count - 1, 1), 0.975) * error
            return Interval(mean, mean - half, mean + half)

    def table(self, metric: str = "psnr", *, format: str = "markdown") -> str:
        """The means as a "markdown" or "latex" table, with each σ's best in bold."""
        check_choice("format", format, ("markdown", "latex"))
        return getattr(self._means_table(metric), format)()

    def plot(self, metric: str | None = None, *, ax: Any = None) -> Any:
        """A matplotlib figure of one metric, or of all, against σ.

        It follows matplotlib's current style. To draw into a figure of yours, pass `ax`, with one
        `Axes` for each metric.
        """
        methods = {name: functools.partial(self.curve, name) for name in self.denoisers}
        return _figures.curves(
            self.sigmas, methods, self.metrics if metric is None else [metric], ax
        )

    def __repr__(self) -> str:
        return f"SweepResult, mean PSNR in dB:\n{self.table()}"

    def _repr_html_(self) -> str:
        parts = [_figures.as_html(png(self.plot()), "Quality against noise level")]
        parts += ["<p>Mean PSNR in dB</p>", self._means_table("psnr").html()]
        if differences := self._differences():
            parts.append(_tables.paragraph(f"PSNR over {self._baseline}, with its 95 % interval"))
            parts.append(_tables.of_differences(self.sigmas, differences).html())
        return "\n".join([*_tables.unconverged_notes(self.unconverged), *parts])

    @property
    def _baseline(self) -> str:
        return next(iter(self.denoisers)) if self.baseline is None else self.baseline

    def _means_table(self, metric: str) -> _tables.Table:
        curves = {name: self.curve(name, metric) for name in self.denoisers}
        return _tables.of_means(self.sigmas, curves, metric)

    def _differences(self) -> dict[str, Interval]:
        return {name: self.difference(name) for name in self._scores if name != self._baseline}

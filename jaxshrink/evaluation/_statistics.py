"""Confidence intervals for a mean over images."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Interval(NamedTuple):
    """A mean, and the ends of its 95 % confidence interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def mean_interval(values: Float[np.ndarray, "... images"]) -> Interval:
    """Student's interval. Its ends are NaN for a single image, which shows no spread."""
    from scipy import stats

    count = values.shape[-1]
    with np.errstate(invalid="ignore"):  # A perfect result has an infinite PSNR.
        mean = values.mean(-1)
        error = values.std(-1, ddof=1) / count**0.5 if count > 1 else np.nan
        half = stats.t.ppf(0.975, max(count - 1, 1)) * error
        return Interval(mean, mean - half, mean + half)

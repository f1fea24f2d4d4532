"""The mildest reading: white noise whose level may vary with brightness and with place.

The level is read only in windows that look like noise and nothing else: their spectrum is flat, and
their values are spread as Gaussian or photon noise is. A scene with no such windows stays at the
level of its flattest parts.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import matmul, namespace, ramp, ratio
from jaxshrink.noise._profile import Curves, Profile, hat_weights, near_points
from jaxshrink.noise.estimation._check import has_many_values
from jaxshrink.noise.estimation._regions import TIE
from jaxshrink.noise.estimation._windows import (
    CELLS,
    Patches,
    coefficients,
    detail_of,
    mean_of,
    quantile,
    skew_and_kurtosis,
)

ByWindow = Float[Array, "channels windows"]
# By the number of axes, the field's points along each. A few windows then lie near each point.
_POINTS = {1: 9, 2: 5, 3: 4}


class Level(NamedTuple):
    profile: Profile
    margin: Any  # the factor on its σ with which skewed noise is best removed
    uneven: Any  # from 0 to 1: how surely one σ for all pixels will not do


class _InWindows(NamedTuple):
    variance: ByWindow
    tilt: ByWindow  # the log ratio of the middle frequencies' power to the upper ones'
    skew: ByWindow
    weights: ByWindow  # how far each looks like white noise alone


def knots_of(patches: Patches) -> Float[Array, "channels knots"]:
    """Brightnesses from the least value to the greatest, and closest where most windows are."""
    xp, x, over = namespace(patches), patches.windows, (0, *patches.axes)
    common = quantile(x.mean(patches.axes), patches.weights, [0.02, 0.2, 0.5, 0.8, 0.98])
    centre, zeros = common[0, 2], 0 * common[:, :1]
    low = zeros + centre + (patches.weights * (x.min(over) - centre)).min()
    high = zeros + centre + (patches.weights * (x.max(over) - centre)).max()
    common = xp.sort(common.clip(low, high))  # Rounding could swap two that are equal.
    return xp.concatenate([low, common, (common[:, -1:] + high) / 2, high], 1)


def one_level(patches: Patches, knots: Array, sigma: Any) -> Profile:
    """White noise in every channel that is not constant. Patches are in units of their contrast."""
    xp, dims, channels = namespace(patches), patches.dims, len(patches.windows)
    has_noise = ramp(xp.ptp(patches.windows, (1, *patches.axes)) / TIE, 1, 2)
    impulse = np.pad(np.ones((1,) * dims, knots.dtype), CELLS[dims].radius)
    kernels = xp.broadcast_to(impulse, (channels, *impulse.shape))
    field = xp.ones((channels, *[_POINTS[dims]] * dims), knots.dtype)
    return Profile(sigma * has_noise, kernels, Curves(knots, 1 + 0 * knots, 0 * knots), field)


def read_level(patches: Patches, rare_counts: Array, plain: Profile, wanted_margin: Any) -> Level:
    """How the level departs from that of `plain`."""
    xp, dims, knots, white_sigma = (
        namespace(patches),
        patches.dims,
        plain.curves.knots,
        plain.sigma.max(),
    )
    brightness, noise = patches.windows.mean(patches.axes), _noise_in_windows(patches, rare_counts)
    variance, weights = noise.variance, noise.weights
    # A handful of windows can look like noise by chance.
    evidence = ramp(weights.sum(1, keepdims=True) * patches.distinct, 4, 12)

    near_knots = xp.stack(list(map(hat_weights, knots, brightness)))
    near_grid = near_points(patches.places, _POINTS[dims])
    on_line = _line(brightness, variance, weights)
    excess = xp.log((variance + 1e-12) / on_line(brightness)) / 2
    by_knot, by_point = _additive_fit(excess, weights, near_knots, near_grid[None])
    # Chance and texture move the field by up to 5 %.
    by_point *= evidence * ramp(xp.sqrt((by_point**2).mean(1, keepdims=True)), 0.05, 0.1)
    curve = evidence * xp.sqrt(on_line(knots)) * xp.exp(by_knot) + (1 - evidence) * white_sigma
    curve *= xp.where(white_sigma > 0, ratio(plain.sigma, white_sigma), 1)[:, None]
    field = xp.exp(by_point)
    levels = (near_knots * curve[:, None]).sum(-1) * matmul(field, near_grid.T)

    sigma = xp.sqrt(mean_of(levels**2, patches.weights))
    curves = Curves(knots, xp.where(curve > 0, ratio(curve, sigma[:, None]), 1), 0 * knots)
    profile = Profile(sigma, plain.kernels, curves, field.reshape(plain.field.shape))
    # Dark strokes and bright points skew a window too, so most windows have to be noise.
    is_common = ramp(ratio(weights.mean(0).sum(), patches.weights.sum()), 0.35, 0.5)
    margin = 1 + is_common * (wanted_margin - 1)
    return Level(profile, margin, _is_uneven(levels, white_sigma, noise, patches))


def _is_uneven(levels: ByWindow, white_sigma: Any, noise: _InWindows, patches: Patches) -> Any:
    """Whether the levels depart from one σ, and what lies above that σ is noise."""
    xp = namespace(levels)
    departure = 2 * xp.log(xp.maximum(ratio(levels, white_sigma), 1e-3))
    # A σ that is off by an eighth costs a denoiser about 0.1 dB.
    matters = ramp(xp.sqrt(mean_of(departure**2, patches.weights)).max(), 0.24, 0.48)
    # Texture that slips through by chance tilts the spectrum, by over a quarter of what it adds.
    added = xp.maximum(departure, 0)
    tilt = xp.sum(noise.weights * added * noise.tilt) / (xp.sum(noise.weights * added**2) + 1)
    # Fine texture is flat as well, but leaves calm windows between. Noise is in all of them.
    calmest = quantile(
        ratio(noise.variance, levels**2).ravel(), (patches.weights * added).ravel(), 0.05
    )
    # Photons show by their skew too, also where a microscope has blurred them a little.
    skew = quantile(noise.skew, patches.weights, 0.2).mean().clip(0, 0.3)
    return matters * ramp(abs(tilt) - skew, 0.25, 0.15) * ramp(calmest, 0.35, 0.5)


def _noise_in_windows(patches: Patches, rare_counts: Array) -> _InWindows:
    xp, dims, side = namespace(patches), patches.dims, patches.windows.shape[-1]
    frequency = np.indices((side,) * dims).max(0) / side
    is_detail, detail = frequency >= 1 / 4, detail_of(patches.windows, dims)
    bands = coefficients(detail, dims)[..., is_detail]
    # For noise, the ratio of two bands' energies says nothing of their sum, and so adds no bias.
    is_upper = frequency[is_detail] >= np.median(frequency[is_detail])
    lower, upper = ((bands[..., part] ** 2).mean(-1) for part in (~is_upper, is_upper))
    tilt = xp.log((lower + 1e-12) / (upper + 1e-12))
    is_flat = ramp(abs(tilt) / (8 / len(is_upper)) ** 0.5, 2.5, 1.5)  # in standard errors

    error = (24 / len(is_upper)) ** 0.5  # of a kurtosis
    has_no_tone = ramp(skew_and_kurtosis(bands)[1] / error, 5, 3)
    skew, kurtosis = skew_and_kurtosis(detail, patches.axes)
    # Photons give a kurtosis of up to 1.5 times the squared skew. With a skew above 2 they are so
    # rare that they look like stars, unless they are known to be counts.
    of_photons = 1.5 * xp.minimum(skew**2, 4 + rare_counts * len(is_upper))
    has_no_points = ramp((kurtosis - of_photons) / error, 5, 3)
    # One window shows two values only roughly, so most of the others have to pass as well.
    excess = (kurtosis - skew**2) * (1 - rare_counts)
    is_no_dither = ramp(excess, -1.2, -0.8) * has_many_values(excess, patches.weights)[:, None]
    variance = (bands**2).mean(-1)
    weights = patches.weights * is_flat * has_no_tone * has_no_points * is_no_dither
    return _InWindows(variance, tilt, skew, weights * (variance > 0))


def _line(brightness: ByWindow, variance: ByWindow, weights: ByWindow) -> Any:
    """The variance as a straight line over the brightness, as photons give it.

    It carries the level on to brightnesses at which no window is free of the scene.
    """
    xp = namespace(brightness)
    least, expected = quantile(variance, weights, 0.02)[:, None] + 1e-12, variance + 1e-12

    def line(x: Array) -> Array:
        return xp.maximum(height + slope * (x - centre), least)

    for _ in range(3):  # A variance's error is in proportion to the variance itself.
        trust = weights * (least / xp.maximum(expected, least)) ** 2
        centre, height = (mean_of(x, trust)[:, None] for x in (brightness, variance))
        spread = mean_of((brightness - centre) ** 2, trust)[:, None]
        # If the brightness varies by less than the noise, the slope stays near 0.
        slope = mean_of((brightness - centre) * variance, trust)[:, None] / (spread + least / 4)
        slope = xp.maximum(slope, 0)
        expected = line(brightness)
    return line


def _additive_fit(target: ByWindow, weights: ByWindow, *bases: Array) -> list[Array]:
    """Coefficients for each (channels, windows, functions) basis, that together fit `target`."""
    found = [0 * basis[:, 0] * target[:, :1] for basis in bases]
    for _ in range(6):
        for k, basis in enumerate(bases):
            weighted = basis * weights[..., None]
            # One window more, which shows nothing, keeps a coefficient without evidence at 0.
            change = (weighted * target[..., None]).sum(1) / (weighted.sum(1) + 1)
            found[k], target = found[k] + change, target - (basis * change[:, None]).sum(-1)
    return found


def margin_for_skew(patches: Patches) -> Any:
    """A denoiser takes the long tail of skewed noise for detail, unless it expects more noise.

    That of log-compressed speckle points down, and that of very few photons up. The factors are
    chosen on retinal scans and on simulated counts.
    """
    skew = skew_and_kurtosis(detail_of(patches.windows, patches.dims), patches.axes)[0]
    low, high = quantile(skew, patches.weights, [0.2, 0.8]).mean(0)  # Most have to agree.
    return 1 + 0.7 * ramp(high, -0.2, -0.45) + 0.3 * ramp(low, 0.6, 1)

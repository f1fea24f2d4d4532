"""Parts of an image that say nothing of its noise: constant, drawn, or extremely bright."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxshrink._arrays import AnyArray, along, blend, namespace, ramp, ratio, unless_unused
from jaxshrink.noise.estimation._windows import CELLS, Patches, mean_of, quantile, sample_patches

# Values count as equal if they differ by less than this share of a typical window's contrast.
# That is under half a grey level in any 8-bit picture, and a change that small is invisible.
TIE = 1 / 500


class Regions(NamedTuple):
    informative: Float[Array, " windows"]  # how far each window shows the noise, from 0 to 1
    rare_counts: Float[Array, " windows"]  # how far it holds a few photons on a constant ground
    noisy: Any  # 0 if the whole image is drawn, and so has no noise
    tie: Any  # the difference below which values count as equal
    blank: Float[Array, " channels"]  # the most common value of the constant windows
    is_background: Any  # how far that value is a background without noise


def informative_patches(image: AnyArray, valid: AnyArray | None) -> tuple[Patches, Regions]:
    """Windows that count as far as they show the noise. More than 1,024 would add little."""
    most = 256 if image[0].size <= 2**17 else 1024
    patches = sample_patches(image, valid, CELLS[image.ndim - 1].side, most)
    regions = find_regions(patches)
    return patches._replace(weights=regions.informative), regions


def find_regions(patches: Patches) -> Regions:
    xp, x, axes = namespace(patches), patches.windows, patches.axes
    lowest, highest = x.min(axes), x.max(axes)
    contrast = (highest - lowest).max(0)
    tie = TIE * quantile(contrast, patches.weights * (contrast > 0), 0.7)
    varies = ramp(ratio(contrast, tie), 1, 2) * patches.weights
    constant = patches.weights - varies

    # Noise leaves neither patches of equal values nor just three values, unless it is clipped or
    # is a count of rare events.
    ordered, in_patches = xp.sort(x.reshape(*x.shape[:2], -1)), _share_in_patches(x, tie)
    ordered = ordered[..., :: ordered.shape[-1] // 64]  # So many tell the share well enough.
    typical = xp.stack([lowest, ordered[..., 32], highest])[..., None]
    at_typical = ramp(ratio(abs(ordered - typical), tie), 1, 0.5)
    is_typical = at_typical.max(0).mean(2).min(0)
    patchy = xp.maximum(ramp(in_patches, 0.05, 0.15), ramp(is_typical, 0.5, 0.7))
    # In print or dither, neighbours are related. By chance their correlation stays under 0.06.
    correlation = unless_unused(
        (patchy * varies).any(), lambda: _neighbours_correlation(patches), 0 * contrast
    )
    related = ramp(abs(mean_of(correlation, patchy * varies)), 0.06, 0.12)
    # Compression flattens weak noise too, but only a drawing has strong edges between its patches.
    has_edges = ramp(ratio(contrast, highest.max() - lowest.min()), 0.1, 0.15)
    # Windows of counts share their greatest value. Those of stars on a calm sky do not.
    tenths = quantile(contrast, varies * ramp(ratio(contrast, tie), 20, 50), np.arange(1, 10) / 10)
    are_counts = ramp(ratio(xp.diff(tenths).min(), tie), 1, 0.5)
    are_points = ramp(in_patches, 0.5, 0.7) * (1 - are_counts)
    # Random bits are no counts either, whose greatest value is rare.
    are_bits = ramp(mean_of(at_typical[::2].mean(3).min((0, 1)), patchy * varies), 0.2, 0.3)
    informative = varies * (
        1 - blend(are_points, patchy * has_edges, xp.maximum(related, are_bits))
    )
    # A page of print has a few windows with a lone dot, which could be noise.
    noisy = ramp(ratio((varies - informative).sum(), varies.sum()), 0.95, 0.85)
    informative *= _below_a_gap(highest.max(0), lowest.min(0), informative)
    informative *= _below_a_gap(-lowest.min(0), -highest.max(0), informative)

    # Where the noise itself leaves patches, a constant window is one by chance.
    by_chance = ramp(ratio((patchy * informative).sum(), (patchy * varies).sum()), 0.4, 0.6)
    is_background = xp.minimum(constant.sum(), 1) * (1 - by_chance)
    blank = quantile((lowest + highest) / 2, constant, 0.5)
    return Regions(informative, patchy * are_counts, noisy, tie, blank, is_background)


def _share_in_patches(x: Float[Array, "channels windows ..."], tie: Any) -> Array:
    """Of each window, the share of the small blocks that are constant."""
    xp, low, high = namespace(x), x, x
    for axis in (2, 2, 2) if x.ndim == 3 else range(2, x.ndim):
        low = xp.minimum(along(low, axis, 1, None), along(low, axis, 0, -1))
        high = xp.maximum(along(high, axis, 1, None), along(high, axis, 0, -1))
    spread = (high - low).max(0).reshape(x.shape[1], -1)
    return ramp(ratio(spread, tie), 1, 0.5).mean(1)


def _neighbours_correlation(patches: Patches) -> Float[Array, " windows"]:
    """0 if pixels are unrelated, whatever the slope: steps then have a correlation of -1/2."""
    xp, x, over = namespace(patches), patches.windows, (0, *patches.axes)
    x = ratio(x, xp.ptp(x, patches.axes, keepdims=True).max(0))

    def along_axis(axis: int) -> Array:
        steps = xp.diff(x, axis=axis)
        products = along(steps, axis, 1, None) * along(steps, axis, 0, -1)
        return 1 + 2 * ratio(products.mean(over), (steps**2).mean(over))

    return functools.reduce(xp.add, map(along_axis, patches.axes)) / patches.dims


def _below_a_gap(highest: Array, lowest: Array, weights: Array) -> Array:
    """0 for a lamp: windows about 8 times as high as most others, with none in between."""
    xp = namespace(highest)
    heights = highest - quantile(lowest, weights, 0.1)
    middle = quantile(heights, weights, 0.5)
    steps = xp.sort(xp.maximum(weights * heights, middle))
    is_gap = ramp(ratio(steps[1:], steps[:-1]), 6, 10)

    def above_a_gap() -> Array:
        return (is_gap * (heights[:, None] >= steps[1:])).max(1, initial=np.float32(0))

    return 1 - unless_unused(is_gap.any(), above_a_gap, xp.zeros_like(heights))

"""Single pixels that have nothing to do with the scene: hot or dead ones, impulses, heavy tails.

A star or a molecule is spread by the optics, and lifts its neighbours too. A thin line goes on to
both sides. An outlier does neither, and is replaced by the median of its neighbours.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink._arrays import namespace, working_dtype
from jaxshrink.noise.estimation import cut_windows, grid_counts

# The neighbours, in opposite pairs: the four sides, the corners, and the sides two pixels away.
_ONE_WAY = [(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)]
_OFFSETS = [(sign * y, sign * x) for y, x in _ONE_WAY for sign in (1, -1)]
# The comparisons that sort eight values.
_SORTING_NETWORK = "02 13 46 57 04 15 26 37 01 23 45 67 24 35 14 36 12 34 56"
# A point that is 1.1 pixels wide at half its height lifts its sides by this share of that height.
_LEAST_SPREAD = 0.08
_SIDE, _WINDOWS, _STRIP_PIXELS = 16, 144, 2**18
# Shares of the pixels: of those beyond 4 σ on each side, of lone ones, and of impulses.
_HEAVY_TAIL, _MANY, _IMPULSES = 0.001, 0.0005, 0.003


class Outliers(NamedTuple):
    """A rule that finds them. Its fields are arrays that broadcast against (channels, y, x)."""

    limit: Any  # how far a pixel may lie from its neighbours' median; infinite for no outliers
    sigma: Any  # of the noise in the other pixels
    are_frequent: Any  # whether they are so many that some are neighbours
    low: Any  # the values at which impulses sit, or NaN
    high: Any


def find_outliers(image: Any) -> Outliers:
    """The rule for a (channels, height, width) image, from a sample of its windows."""
    xp, dtype = namespace(image), working_dtype(image.dtype)
    counts = grid_counts([n - _SIDE + 1 for n in image.shape[1:]], _WINDOWS)
    windows = cut_windows(image, [_SIDE] * 2, counts).astype(dtype)
    windows = _constant(windows.reshape(len(image), -1, _SIDE, _SIDE))
    x, neighbours = windows[..., 2:-2, 2:-2], _shifted(windows)

    smooth = _middle_of_four(neighbours[:4])
    low_end, high_end = xp.quantile(smooth, np.array([0.01, 0.99]), (1, 2, 3), keepdims=True)
    span = high_end - low_end

    # Each window's σ. Outliers show most clearly in the quieter windows.
    sigmas = 1.3 * xp.median(abs(x - smooth), (2, 3), keepdims=True)
    least, sigma, middle, most = (_quantile(sigmas, share) for share in (0.15, 0.35, 0.5, 0.6))
    quiet = (sigmas > 0) & (sigmas <= most)

    def share(found: Any) -> Any:
        return xp.sum(found & quiet) / xp.maximum(quiet.sum() * x[0, 0].size, 1)

    nowhere = np.full((), np.nan, dtype)
    change = _replaced(x, neighbours, Outliers(4 * sigmas, sigmas, np.True_, nowhere, nowhere)) - x
    too_high, too_low = share(change < 0), share(change > 0)
    far_limit = xp.maximum(7 * sigma, 0.25 * span)
    strict = Outliers(xp.maximum(far_limit, 7 * sigmas), sigmas, np.False_, nowhere, nowhere)
    far = _replaced(x, neighbours, strict) != x
    ends = [end.astype(dtype) for end in (_constant(image).min(), _constant(image).max())]
    low, high = (xp.where(share(far & (x == end)) > _IMPULSES, end, nowhere) for end in ends)

    # A clean picture's fine detail has heavy tails too, but no level that most windows share.
    is_even = xp.all((sigma > span / 250) & (middle < 1.3 * least))
    has_heavy_tails = is_even & (xp.minimum(too_high, too_low) > _HEAVY_TAIL)
    # Photons make one tail heavy, and thin out with height. Hot pixels stand apart from the noise.
    are_photons = too_high > 2 * share(abs(change) > far_limit) + 3 * too_low + _HEAVY_TAIL
    are_many = ~are_photons & (share(far) > _MANY)
    # A few points may as well be the scene's, unless they are far beyond its contrast.
    limit = xp.maximum(xp.where(are_photons, 30, 8) * sigma, 0.7 * span)
    limit = xp.where(has_heavy_tails, 2.5 * sigma, xp.where(are_many, far_limit, limit))
    limit = xp.where(sigma > 0, limit, np.inf).astype(dtype)
    are_frequent = has_heavy_tails | (are_many & (share(far) > _IMPULSES))
    return Outliers(limit[:, 0], sigma[:, 0].astype(dtype), are_frequent, low, high)


def without_outliers(image: Any, rule: Outliers) -> Any:
    """A host image that has none is returned itself."""
    once = _one_pass(image, rule)
    if namespace(once, rule) is np:  # A second pass gets those that hid behind a neighbour.
        return _one_pass(once, rule) if rule.are_frequent else once
    return jax.lax.cond(rule.are_frequent, _one_pass, lambda x, _: x, once, rule)


def _one_pass(image: Any, rule: Outliers) -> Any:
    xp, dtype = namespace(image, rule), working_dtype(image.dtype)
    if xp is not np:
        x = xp.asarray(image, dtype)
        padded = xp.pad(_constant(x), [(0, 0), (2, 2), (2, 2)], "reflect")
        return _replaced(x, _shifted(padded), rule).astype(dtype)
    # On the host, only the few pixels that stand out from their sides get the whole test.
    result, (_, height, width) = image, image.shape
    rows = max(1, _STRIP_PIXELS // width)
    for top in range(0, height, rows):
        wanted = np.pad(np.arange(height), 2, "reflect")[top : top + rows + 4]
        strip = np.pad(image[:, wanted].astype(dtype), [(0, 0), (0, 0), (2, 2)], "reflect")
        x = strip[:, 2:-2, 2:-2]
        c, y, z = np.nonzero(_stands_out(x, _shifted(strip)[:4], rule))
        neighbours = [strip[c, y + 2 + dy, z + 2 + dz] for dy, dz in _OFFSETS]
        by_pixel = rule._replace(limit=rule.limit[c, 0, 0], sigma=rule.sigma[c, 0, 0])
        new = _replaced(x[c, y, z], neighbours, by_pixel)
        if (new != x[c, y, z]).any():
            result = image.astype(dtype) if result is image else result
            result[c, top + y, z] = new
    return result


def _stands_out(x: Any, sides: Sequence[Any], rule: Outliers) -> Any:
    is_far = abs(x - _middle_of_four(sides)) > rule.limit / 2
    return is_far | (x == rule.low) | (x == rule.high)


def _replaced(x: Any, neighbours: Sequence[Any], rule: Outliers) -> Any:
    xp, ordered = namespace(x, neighbours, rule), list(neighbours[:8])
    for i, j in (map(int, pair) for pair in _SORTING_NETWORK.split()):
        ordered[i], ordered[j] = (
            xp.minimum(ordered[i], ordered[j]),
            xp.maximum(ordered[i], ordered[j]),
        )
    median, spread = (ordered[3] + ordered[4]) / 2, ordered[5] - ordered[2]
    sign, height = xp.sign(x - median), abs(x - median)

    lift = sign * (_middle_of_four(neighbours[:4]) - _middle_of_four(neighbours[8:]))
    is_point = lift > _LEAST_SPREAD * height + xp.where(rule.are_frequent, 1.3, 0) * rule.sigma
    is_like = [sign * (neighbour - median) > height / 2 for neighbour in neighbours[:8]]
    on_a_line = xp.stack([is_like[k] & is_like[k + 1] for k in (0, 2, 4, 6)]).any(0)
    has_company = xp.where(rule.are_frequent, on_a_line, xp.stack(is_like).any(0))
    is_far = height > rule.limit + xp.where(rule.are_frequent, 1, 4) * spread
    is_impulse = (x == rule.low) | (x == rule.high)
    is_outlier = is_impulse | (is_far & ~is_point & ~has_company)
    return xp.where(is_outlier & _stands_out(x, neighbours[:4], rule), median, x)


def _shifted(padded: Any) -> list[Any]:
    """Each neighbour of the pixels that lie two or more from the edge."""
    height, width = (n - 4 for n in padded.shape[-2:])
    return [padded[..., 2 + y : 2 + y + height, 2 + x : 2 + x + width] for y, x in _OFFSETS]


def _middle_of_four(values: Sequence[Any]) -> Any:
    xp, (a, b, c, d) = namespace(values), values
    lower = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    return (lower + xp.minimum(xp.maximum(a, b), xp.maximum(c, d))) / 2


def _quantile(x: Any, share: float) -> Any:
    """Of each channel's positive values along the second axis. 0 if it has none."""
    xp, counted = namespace(x), x > 0
    rank = (share * (counted.sum(1, keepdims=True) - 1)).round().astype(int)
    found = xp.take_along_axis(xp.sort(xp.where(counted, x, np.inf), 1), xp.maximum(rank, 0), 1)
    return xp.where(counted.any(1, keepdims=True), found, 0)


def _constant(x: Any) -> Any:
    return x if isinstance(x, np.ndarray) else jax.lax.stop_gradient(x)

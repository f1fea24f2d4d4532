"""The Gaussian part of the noise: the mildest reading, and as much of a bolder one as holds."""

import functools
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from jaxshrink._arrays import AnyArray, blend, map_in_turn, namespace, ramp, ratio, unless_unused
from jaxshrink.noise._profile import Profile, along_curve
from jaxshrink.noise.estimation._cells import CELLS
from jaxshrink.noise.estimation._check import accepted, check_spectrum, is_clipped
from jaxshrink.noise.estimation._level import Level, margin_for_skew, one_level, read_level
from jaxshrink.noise.estimation._network import Networks
from jaxshrink.noise.estimation._proposal import Proposal, propose
from jaxshrink.noise.estimation._regions import TIE, Regions, find_regions
from jaxshrink.noise.estimation._sampling import (
    FEWEST_WINDOWS,
    Patches,
    mean_of,
    quantile,
    sample_patches,
)

_LARGE = {1: 512, 2: 64, 3: 16}  # by the number of axes: the side of a window that resolves tones


class Reading(NamedTuple):
    profile: Profile
    plain: Profile  # white noise with one σ for each channel
    uneven: Any  # from 0 to 1: how far the profile is needed, in place of one σ for all
    margin: Any  # a factor on the profile's σ, for removing it
    regions: Regions
    declined: Any  # how far correlated noise was found, and was not taken


def read_noise(
    networks: Networks, image: AnyArray, valid: AnyArray | None, sigma: Any, bold: Any
) -> Reading:
    """Three channels are read together, and others apart. `sigma` has a level for each group."""
    size, xp = 3 if len(image) == 3 else 1, namespace(image, valid)
    groups = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), (image, valid))
    read = functools.partial(_read_group, networks, bold)
    found = map_in_turn(lambda group: read(*group), (*groups, sigma.reshape(-1)))
    # One σ for three colours would blur a constant one with the others.
    is_constant = 1 - ratio(found.plain.sigma.min(1), found.plain.sigma.max(1))
    uneven = xp.maximum(found.uneven, is_constant * (found.plain.sigma.max(1) > 0)).max()

    def joined(plain: Array, own: Array) -> Array:
        """A channel keeps only as much of its profile as it needs itself."""
        need = ratio(found.uneven, uneven).reshape(-1, *[1] * (own.ndim - 1))
        return blend(plain, own, need).reshape(-1, *own.shape[2:])

    most, regions = jax.tree.map(lambda x: x.max(0), found), found.regions
    regions = most.regions._replace(
        blank=regions.blank.ravel(), is_background=regions.is_background.min(), noisy=regions.noisy
    )
    profile = Profile.of(*jax.tree.map(joined, found.plain, found.profile))
    return most._replace(
        profile=profile, uneven=uneven, margin=found.margin.mean(), regions=regions
    )


def informative_patches(image: AnyArray, valid: AnyArray | None) -> tuple[Patches, Regions]:
    """Windows that count as far as they show the noise. More than 1,024 would add little."""
    most = 256 if image[0].size <= 2**17 else 1024
    patches = sample_patches(image, valid, CELLS[image.ndim - 1].side, most)
    regions = find_regions(patches)
    return patches._replace(weights=regions.informative), regions


def knots_of(patches: Patches) -> Float[Array, "channels knots"]:
    """Brightnesses from the least value to the greatest, and closest where most windows are."""
    xp, x, over = namespace(patches), patches.windows, (0, *patches.axes)
    common = quantile(x.mean(patches.axes), patches.weights, [0.02, 0.2, 0.5, 0.8, 0.98])
    centre, zeros = common[0, 2], 0 * common[:, :1]
    low = zeros + centre + (patches.weights * (x.min(over) - centre)).min()
    high = zeros + centre + (patches.weights * (x.max(over) - centre)).max()
    common = xp.sort(common.clip(low, high))  # Rounding could swap two that are equal.
    return xp.concatenate([low, common, (common[:, -1:] + high) / 2, high], 1)


def _read_group(
    networks: Networks, bold: Any, image: AnyArray, valid: AnyArray | None, sigma: Any
) -> Reading:
    xp, dims = namespace(image, valid), image.ndim - 1
    patches, regions = informative_patches(image, valid)
    # In units of a typical window's contrast, squares can neither overflow nor vanish.
    unit = xp.where(regions.tie > 0, regions.tie / TIE, 1)
    centre = quantile(patches.windows[0].mean(patches.axes), patches.weights, 0.5)

    def in_those_units(p: Patches) -> Patches:
        return p._replace(windows=((p.windows - centre) / unit).clip(-1e6, 1e6))

    def in_callers_units(p: Profile) -> Profile:
        curves = p.curves._replace(knots=centre + unit * p.curves.knots)
        return p._replace(sigma=regions.noisy * unit * p.sigma, curves=curves)

    patches, sigma = in_those_units(patches), sigma / unit
    plain = one_level(patches, knots_of(patches), sigma)
    proposal, wanted_margin = propose(networks, patches, plain), margin_for_skew(patches)

    def examined() -> tuple[Profile, Any, Any, Any]:
        side = max(min(_LARGE[dims], min(image.shape[1:]) // 2), CELLS[dims].side)
        large = in_those_units(sample_patches(image, valid, side, 36))
        large = large._replace(weights=find_regions(large).informative)
        level = read_level(patches, regions.rare_counts, plain, wanted_margin)
        shares = _shares(level, proposal, patches, large, sigma, bold)
        mild = xp.maximum(shares.level, shares.shift_alone)
        uneven = shares.spectrum + (1 - shares.spectrum) * mild
        mixed = blend(plain, level.profile, ratio(shares.level, mild))
        mixed = blend(mixed, proposal.profile, ratio(shares.spectrum, uneven))
        bias = proposal.profile.curves.bias * ratio(proposal.profile.sigma, mixed.sigma)[:, None]
        mixed = mixed._replace(curves=mixed.curves._replace(bias=shares.shift * bias))
        return mixed, uneven, level.margin, shares.declined

    # Otherwise every share is 0, and most of the time is saved.
    may_be_uneven = (proposal.log_odds > 0) | (wanted_margin > 1)
    mixed, uneven, margin, declined = unless_unused(
        may_be_uneven, examined, (plain, 0 * unit, 1 + 0 * unit, 0 * unit)
    )
    profiles = in_callers_units(mixed), in_callers_units(plain)
    return Reading(*profiles, regions.noisy * uneven, margin, regions, declined)


class _Shares(NamedTuple):
    """How far each reading is taken, from 0 to 1."""

    level: Any  # that the level varies
    spectrum: Any  # the proposal
    shift: Any  # that the noise's mean is not 0
    shift_alone: Any  # and that this matters enough to leave the denoiser for white noise
    declined: Any


def _shares(
    level: Level, proposal: Proposal, patches: Patches, large: Patches, sigma: Any, bold: Any
) -> _Shares:
    xp, is_image, profile = namespace(patches), patches.dims == 2, proposal.profile
    is_correlated, is_noise, has_no_floor = check_spectrum(proposal, patches, large, sigma)
    evidence = ramp(patches.weights.sum() * patches.distinct / FEWEST_WINDOWS, 1, 1.5)
    is_seen = evidence * ramp(proposal.log_odds, 0.7, 2.5)  # from odds of 2 to 1 up to 12 to 1

    # Noise that is within a fifth of white noise is not worth another denoiser.
    coarse = profile.single_sigma().max()
    differs = ramp(xp.maximum(ratio(coarse, sigma), ratio(profile.sigma.max(), coarse)), 1.1, 1.25)
    found = (
        is_seen * xp.maximum(is_correlated, bold * is_image) * xp.maximum(differs, proposal.streaks)
    )
    # In a clean photograph, what passes for white noise is detail, and the proposal is far weaker.
    is_milder = ramp(ratio(coarse, sigma), 0.75, 0.6) * ramp(proposal.log_odds, 0, 1) * has_no_floor
    taken = xp.maximum(accepted(found * is_noise), found * bold)
    spectrum = xp.maximum(taken, evidence * is_milder)

    # Clipping shifts the noise's mean, and so does a colour camera's tone curve. The network
    # takes speckle's skew for a trace of that too.
    knots, _, bias = profile.curves
    of_a_camera = spectrum * is_correlated * (len(knots) == 3)
    shift = xp.maximum(is_seen * is_clipped(patches, knots), of_a_camera) * ramp(
        level.margin, 1.7, 1.3
    )
    size = mean_of(
        abs(along_curve(knots, bias, patches.windows.mean(patches.axes))), patches.weights
    )
    # A shift of a tenth of σ costs about 0.1 dB, and so does a margin of a fifth.
    varies = xp.maximum(level.uneven * is_seen, ramp(level.margin, 1, 1.2))
    declined = found * is_correlated * (1 - spectrum)
    return _Shares(varies, spectrum, shift, shift * ramp(size.mean(), 0.03, 0.1), declined)

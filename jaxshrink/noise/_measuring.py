"""The steps of measuring one image's noise: mosaic, defects, and then the Gaussian part.

Of that, the mildest reading is taken, and as much of a bolder one as passes the checks.
"""

import functools
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import (
    AnyArray,
    blend,
    constant,
    is_staged,
    map_in_turn,
    namespace,
    ramp,
    ratio,
    to_host,
    unless_unused,
)
from jaxshrink.noise._defects import Defects, find_defects
from jaxshrink.noise._mosaic import sorted_by_filter
from jaxshrink.noise._profile import Profile, along_curve
from jaxshrink.noise.estimation._channels import channel_sigmas
from jaxshrink.noise.estimation._check import accepted, check_spectrum, is_clipped
from jaxshrink.noise.estimation._level import (
    Level,
    knots_of,
    margin_for_skew,
    one_level,
    read_level,
)
from jaxshrink.noise.estimation._network import Networks
from jaxshrink.noise.estimation._proposal import Proposal, propose
from jaxshrink.noise.estimation._regions import TIE, Regions, find_regions, informative_patches
from jaxshrink.noise.estimation._sigma import white_sigma
from jaxshrink.noise.estimation._windows import (
    CELLS,
    FEWEST_WINDOWS,
    Patches,
    is_large_enough,
    mean_of,
    quantile,
    sample_patches,
)

_PROBES = 4
_LARGE = {1: 512, 2: 64, 3: 16}  # by the number of axes: the side of a window that resolves tones


def measure(networks: Networks, image: Any, valid: Any, mosaic: Any, bold: Any) -> tuple[Any, ...]:
    """The fields of `Measured` for one (channels, *spatial) image."""
    if not is_large_enough(image):
        return _white_levels(image, valid), np.float32(1), None, np.False_
    if namespace(image, valid) is not np or is_staged(networks):
        return _on_device(networks, image, valid, mosaic, bold)
    # NumPy takes milliseconds, where compiling the many small steps would take seconds.
    with np.errstate(all="ignore"):
        networks = to_host(networks)
        if len(image) > 2 * _PROBES and _seem_white(networks, image, valid, bold):
            each = jax.tree.map(lambda x: x[:, None], (image, valid))
            noisy = map_in_turn(lambda one: informative_patches(*one)[1].noisy, each)
            return channel_sigmas(image, valid) * np.float32(noisy), np.float32(1), None, np.False_
        return _measure(networks, image, valid, mosaic, bold)


def _white_levels(image: Any, valid: Any) -> Any:
    """One σ for grey or colour, and otherwise one for each channel."""
    return white_sigma(image, valid) if len(image) in (1, 3) else channel_sigmas(image, valid)


def _seem_white(networks: Networks, image: Any, valid: Any, bold: Any) -> bool:
    """Whether a few of many channels show nothing but white noise. The rest are then not read."""
    few = itemgetter(np.linspace(0, len(image) - 1, _PROBES + 2).astype(int)[1:-1])
    image, valid = jax.tree.map(few, (image, valid))
    _, white, _, _, defects, *_ = _measure(networks, image, valid, False, bold)
    return bool(white == 1 and defects.are_absent)


def _measure(networks: Networks, image: Any, valid: Any, mosaic: Any, bold: Any) -> tuple[Any, ...]:
    image, valid = (sorted_by_filter(x, mosaic) for x in (image, valid))
    defects = Defects()
    declined: dict[str, Any] = {}
    if image.ndim == 3:
        defects, image, declined = find_defects(image, valid, bold)
    sigma = _white_levels(image, valid)  # Gradients pass through this alone.
    found = _read_noise(networks, constant(image), valid, constant(sigma), bold)
    regions = found.regions
    defects = defects._replace(
        blank=regions.blank, blank_share=regions.is_background, tie=regions.tie
    )
    defects = defects.scaled(regions.noisy.max())  # In a drawing, dots and stripes are the content.
    declined["correlated noise"] = found.declined
    declined = {name: regions.noisy.max() * share for name, share in declined.items()}
    return (
        regions.noisy.reshape(sigma.shape) * sigma,
        1 - found.uneven,
        found.profile,
        mosaic,
        defects,
        found.margin,
        declined,
    )


_on_device = jax.jit(_measure)


class _Reading(NamedTuple):
    profile: Profile
    plain: Profile  # white noise with one σ for each channel
    uneven: Any  # from 0 to 1: how far the profile is needed, in place of one σ for all
    margin: Any  # a factor on the profile's σ, for removing it
    regions: Regions
    declined: Any  # how far correlated noise was found, and was not taken


def _read_noise(
    networks: Networks, image: AnyArray, valid: AnyArray | None, sigma: Any, bold: Any
) -> _Reading:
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


def _read_group(
    networks: Networks, bold: Any, image: AnyArray, valid: AnyArray | None, sigma: Any
) -> _Reading:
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
    return _Reading(*profiles, regions.noisy * uneven, margin, regions, declined)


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

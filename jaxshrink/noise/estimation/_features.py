"""The features from which the network estimates an image's noise. They have no unit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshrink._arrays import EXACT, AnyArray, namespace
from jaxshrink.noise.estimation._sampling import Sample, cut_windows, grid_counts, quantiles
from jaxshrink.transforms import dct_matrix

SIDE = 16
# Along each axis, a window's frequencies fall into five groups; a pair of groups is a cell.
_EDGES = (0, 2, 4, 7, 11, 16)
GROUPS = len(_EDGES) - 1
CENTRES = (np.add(_EDGES[:-1], _EDGES[1:]) - 1) / 2
CELL_SIZES = np.outer(np.diff(_EDGES), np.diff(_EDGES))
KNOTS, STATISTICS = 8, 9
_FEW, _MANY = 256, 1024


class Features(NamedTuple):
    """Of one grey or one colour image."""

    energies: Float[Array, "windows cells"]  # log energy by opponent channel and cell, over unit²
    statistics: Float[Array, "windows channels statistics"]  # brightness, clipping, skew and more
    usable: Bool[Array, " windows"]  # the windows that count
    near: Float[Array, "windows channels knots"]  # how much of each window lies near each knot
    # Where each knot lies between the image's least and greatest value.
    places: Float[Array, "channels knots 3"]
    # The brightnesses at which each channel's noise is described, in the image's units.
    knots: Float[Array, "channels knots"]
    unit: Float[Array, ""]  # a typical window's σ, in the image's units
    gains: Float[Array, " channels"]  # what each channel was divided by first; 0 for a constant one


def sample_patches(image: AnyArray, valid: AnyArray | None = None) -> Sample:
    """Windows at the same places in all channels, as (channels, windows, side, side)."""
    length = _FEW if image[0].size <= 2**17 else _MANY
    counts = grid_counts([n - SIDE + 1 for n in image.shape[1:]], length)
    count = counts[0] * counts[1]

    def windows_of(x: AnyArray) -> AnyArray:
        windows = cut_windows(x, [SIDE, SIDE], counts).reshape(len(x), count, SIDE, SIDE)
        return namespace(x).pad(windows, [(0, 0), (0, length - count), (0, 0), (0, 0)])

    return Sample.of(image, valid, windows_of, count)


def cell_energies(windows: Float[Array, "... side side"]) -> Float[Array, "... cells"]:
    """The mean square of the DCT coefficients in each cell, without the window's mean."""
    basis = dct_matrix(SIDE).astype(windows.dtype)
    centred = windows - windows.mean((-2, -1), keepdims=True)
    bands = jnp.einsum("ki,...ij,lj->...kl", basis, centred, basis, precision=EXACT)
    group = np.digitize(np.arange(SIDE), _EDGES) - 1
    member = np.eye(GROUPS**2)[np.ravel(GROUPS * group[:, None] + group)]
    member[0] = 0
    averages = (member / member.sum(0)).astype(windows.dtype)
    return jnp.matmul(bands.reshape(*bands.shape[:-2], -1) ** 2, averages, precision=EXACT)


def opponent(x: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    return jnp.tensordot(dct_matrix(len(x)).astype(x.dtype), x, 1, precision=EXACT)


def interpolation_weights(knots: Float[Any, " knots"], x: Any) -> Float[Array, "... knots"]:
    """The weights with which linear interpolation at `x` takes each knot's value."""
    gaps = jnp.maximum(jnp.diff(knots), 1e-6 * (knots[-1] - knots[0]) + 1e-30)
    past = jnp.clip((x[..., None] - knots[:-1]) / gaps, 0, 1)
    one, zero = jnp.ones_like(past[..., :1]), jnp.zeros_like(past[..., :1])
    return jnp.concatenate([one, past], -1) - jnp.concatenate([past, zero], -1)


def features_of(sample: Sample, counted: Array | bool = True) -> Features:
    """Of the windows that are `counted`, those that vary and have no missing pixels are used."""
    sample = jax.lax.stop_gradient(sample)
    span = jnp.where(sample.high > sample.low, sample.high - sample.low, 1)
    x = ((sample.windows - sample.low) / span).clip(-1, 2).astype(jnp.float32)
    varies = (x != x[..., :1, :1]).any((2, 3)) & (jnp.arange(x.shape[1]) < sample.count)
    usable = varies.any(0) & counted
    if sample.valid is not None:
        complete = usable & sample.valid.all((0, 2, 3))
        usable = jnp.where(complete.sum() >= 32, complete, usable)

    gains = _channel_gains(x, varies & usable)
    scales = jnp.where(gains > 0, 1 / jnp.maximum(gains, 1e-6), 0)
    evened = x * scales[:, None, None, None]
    energies = cell_energies(opponent(evened))
    typical = quantiles(jnp.log(energies + 1e-14).mean((0, 2)), usable, [0.3])[0]
    unit = jnp.exp(jnp.maximum(typical, -28) / 2)
    relative = jnp.log(energies / unit**2 + 1e-3)

    def place(brightness: Array) -> list[Array]:
        below, above = jnp.maximum(brightness, 0), jnp.maximum(1 - brightness, 0)
        return [2 * jnp.sqrt(below), jnp.log1p(below / unit) / 3, jnp.log1p(above / unit) / 3]

    mean = x.mean((2, 3))
    checker = (x[..., 1:, 1:] + x[..., :-1, :-1] - x[..., 1:, :-1] - x[..., :-1, 1:]) ** 2
    floor = 1e-3 * unit**2
    peaked = jnp.log((checker.max((2, 3)) + floor) / (checker.mean((2, 3)) + floor)) - 2
    clipped = [jnp.sqrt(at.mean((2, 3))) * 2 for at in (x < 1e-6, x > 1 - 1e-6)]
    statistics = [*place(mean), peaked, *clipped, *_distribution(evened / unit)]
    knots = jax.vmap(_knots, (0, None))(mean, usable)
    return Features(
        energies=jnp.concatenate(list(relative), 1),
        statistics=jnp.stack(statistics).T,
        usable=usable,
        near=jax.vmap(interpolation_weights, out_axes=1)(knots, mean),
        places=jnp.stack(place(knots), -1),
        knots=sample.low + span * knots,
        unit=span * unit,
        gains=gains,
    )


def _knots(brightness: Array, usable: Array) -> Float[Array, " knots"]:
    """From 0 to 1, and closest where most windows are."""
    common = quantiles(brightness, usable, [0.02, 0.2, 0.5, 0.8, 0.98])
    return jnp.concatenate([0 * common[:1], common, (common[-1:] + 1) / 2, 0 * common[:1] + 1])


def _distribution(windows: Float[Array, "... side side"]) -> list[Array]:
    """The spread of each window's detail, and two measures of its skew.

    A tone curve or clipping moves the noise's mean but not its median, so skew betrays the mean.
    """
    lowest = dct_matrix(SIDE)[:3].astype(windows.dtype)
    smoothing = lowest.T @ lowest
    centred = windows - windows.mean((-2, -1), keepdims=True)
    detail = centred - jnp.einsum(
        "ik,...kl,jl->...ij", smoothing, centred, smoothing, precision=EXACT
    )
    spread = jnp.sqrt(jnp.mean(detail**2, (-2, -1)) + 1e-3)
    z = detail / spread[..., None, None]
    above_mean, skew = jnp.tanh(4 * z).mean((-2, -1)), jnp.mean(z**3, (-2, -1))
    return [jnp.log(spread), 8 * above_mean, jnp.arcsinh(2 * skew)]


def _channel_gains(x: Array, varies: Array) -> Float[Array, " channels"]:
    """Where one channel's white noise is far from the others', what evens them out."""
    varying = varies.any(1).astype(x.dtype)
    if len(x) == 1:
        return varying
    # Mixed second differences over one and over two pixels are alike for white noise alone.
    fine, coarse = (
        jnp.mean(
            (x[..., k:, k:] + x[..., :-k, :-k] - x[..., k:, :-k] - x[..., :-k, k:]) ** 2, (2, 3)
        )
        for k in (1, 2)
    )
    log_sigma, log_wide = (
        jax.vmap(lambda e, usable: quantiles(e, usable, [0.3])[0])(jnp.log(e + 1e-14) / 2, varies)
        for e in (fine, coarse)
    )
    excess = log_sigma - quantiles(log_sigma, varying > 0, [0.5])[0]
    noisiest = jnp.argmax(jnp.where(varying > 0, log_sigma, -jnp.inf))
    whiteness = jnp.clip((0.25 - (log_wide - log_sigma)[noisiest]) / 0.1, 0, 1)
    # A camera's own imbalance is left alone, as rescaling channels spoils their likeness.
    clear = jnp.clip((abs(excess) - 0.25) / 0.25, 0, 1)
    return varying * jnp.exp(jnp.clip(excess, -3, 3) * clear * whiteness)

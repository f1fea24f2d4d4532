"""Fitting a denoiser to the noisy file itself, for `jaxshrink denoise --adapt`."""

import functools
from typing import Any

import jax
import numpy as np

import jaxshrink as js
from jaxshrink._arrays import middle
from jaxshrink.cli.files._findings import find
from jaxshrink.cli.files._planes import Unit
from jaxshrink.cli.files._stacks import Stacked
from jaxshrink.noise import NoiseModel

_SIDE, _PLANES, _LEAST_REACH = 768, 4, 8


def adapted(method: Any, units: list[Unit], noise: NoiseModel, sigma: float | None) -> list[Any]:
    """A method for each unit. Those with as many channels and noise of one kind share a fit."""
    findings = [find(noise, unit, sigma) for unit in units]
    kinds = [(u.channels, f.is_white, f.is_absent) for u, f in zip(units, findings, strict=True)]

    @functools.cache
    def fitted(kind: tuple[int, bool, bool]) -> Any:
        (_, is_white, is_absent), alike = kind, [k for k, x in enumerate(kinds) if x == kind]
        if is_absent:
            return method
        few = alike[:: -(-len(alike) // _PLANES)]
        crops, key = [_without_gaps(units[k]) for k in few], jax.random.key(0)
        # The whole unit shows a single level best. Other noise has to be found in each crop.
        levels = [findings[k].parameters["sigma"] for k in few] if is_white else sigma
        result = js.fit_blind(method, crops, sigma=levels, noise=noise, key=key, channel_axis=0)
        return result.denoiser

    return list(map(fitted, kinds))


def adapted_to_frames(
    method: Any, frames: Stacked, noise: NoiseModel, sigma: float | None
) -> js.Denoiser:
    """The method, fitted so that each frame predicts the others."""
    if frames.valid() is not None:
        raise ValueError("--adapt with --frames needs frames without missing pixels; leave it out")
    crops, key = middle(frames.values(), _SIDE), jax.random.key(0)
    fitted = js.fit_blind(method, crops, sigma=sigma, noise=noise, key=key, **frames.axes)
    return fitted.denoiser


def _without_gaps(unit: Unit) -> np.ndarray:
    """A part to fit on: the middle, or else the largest square that has data throughout."""
    valid = unit.valid()
    if valid is None or middle(valid, _SIDE).all():
        return middle(unit.values(), _SIDE)
    from scipy import ndimage

    to_nearest_gap = ndimage.distance_transform_cdt(np.pad(valid.all(0), 1))[1:-1, 1:-1]
    centre = np.unravel_index(to_nearest_gap.argmax(), to_nearest_gap.shape)
    reach = min(int(to_nearest_gap[centre]), _SIDE // 2) - 1
    if reach < _LEAST_REACH:
        raise ValueError("--adapt needs an area without missing pixels; leave it out")
    return unit.values()[:, *[slice(c - reach, c + reach + 1) for c in centre]]

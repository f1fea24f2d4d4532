"""Fitting a denoiser to the noisy file itself, for `jaxshrink denoise --adapt`."""

import jax
import numpy as np

import jaxshrink as js
from jaxshrink.cli.files._planes import Unit, middle

_SIDE, _PLANES, _LEAST_REACH = 768, 4, 8


def adapted(model: js.Denoiser, parts: list[tuple[Unit, float]]) -> js.Denoiser:
    """The model, fitted to a few of the units, each given with its σ."""
    noisy = [part for part in parts if part[1] > 0]
    if not noisy:
        return model
    chosen, sigmas = zip(*noisy[:: -(-len(noisy) // _PLANES)], strict=True)
    crops = [_without_gaps(unit) for unit in chosen]
    return js.fit_blind(model, crops, sigma=sigmas, key=jax.random.key(0), channel_axis=0).denoiser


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

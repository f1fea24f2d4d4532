"""Denoising one file, for `jaxshrink denoise`."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

import jaxshrink as js
from jaxshrink._compat import enable_x64
from jaxshrink.cli._adapt import adapted
from jaxshrink.cli._file_options import DenoiseOptions
from jaxshrink.cli._planes import Unit, summary, units
from jaxshrink.cli._rounding import RoundingCheck
from jaxshrink.cli._targets import comparison_path
from jaxshrink.io import Picture, as_floats, atomic, check_writable, refuse_existing, write_image
from jaxshrink.noise import NoiseModel
from jaxshrink.pretrained import for_data
from jaxshrink.runtime import noise_parameters

# Float32 resolves single steps of 16-bit data up to about this many steps from zero.
_FLOAT32_STEPS = 2**17


class Job:
    """Checks the options once, so that a wrong one is one error and not one per file."""

    def __init__(self, options: DenoiseOptions) -> None:
        self._options, self._noise = options, options.noise_model()
        options.check_axes()
        for_data(options.method)
        if options.sigma is not None:
            noise_parameters(self._noise, np.ones((1, 1)), options.sigma)
        if options.adapt and (options.noise != "gaussian" or options.volume):
            raise ValueError("--adapt is for 2-D images with Gaussian noise; leave it out")

    def process(self, source: Path, target: Path) -> tuple[str, list[str]]:
        """Write the result. Returns a line on what was done, and any warnings."""
        options = self._options
        if not options.overwrite:
            for path in (target, comparison_path(target))[: 1 + options.compare]:
                refuse_existing(path)
        pictures = options.read(source)
        if options.dtype:
            pictures = [as_floats(picture, np.dtype(options.dtype)) for picture in pictures]
        check_writable(target, pictures)
        if options.compare and "Y" not in pictures[0].axes:
            raise ValueError("--compare draws images, and this is a 1-D signal; leave it out")
        if options.adapt and any(map(options.is_volume, pictures)):
            raise ValueError("--adapt is for 2-D images, and this is a volume; add --slices")

        rounding, results, found = RoundingCheck(), [], []
        for picture in pictures:
            result, parameters = self._denoise(picture, rounding)
            results.append(result)
            found += parameters
        drawing = None
        if options.compare:
            from jaxshrink.cli._comparison import comparison  # It loads matplotlib.

            drawing = comparison(pictures[0], results[0])
        notes = write_image(target, results, overwrite=options.overwrite)
        if drawing:
            with atomic(comparison_path(target), overwrite=options.overwrite) as temporary:
                temporary.write_bytes(drawing)

        poisson_given = None not in (options.gain, options.offset, options.read_noise)
        estimated = bool(found) and options.sigma is None and not poisson_given
        outcome = "; ".join([summary(found) + " (estimated)" * estimated, *notes.remarks])
        warnings = [f"dropped {words}" for words in notes.dropped]
        return outcome, warnings + ([rounding.warning] if rounding.warning else [])

    def _denoise(
        self, picture: Picture, rounding: RoundingCheck
    ) -> tuple[Picture, list[dict[str, float]]]:
        options, pixels = self._options, np.array(picture.pixels)
        parts = list(units(picture, options.is_volume(picture)))
        found = [
            noise_parameters(self._noise, unit.values(), options.sigma, mask=unit.valid())
            for unit in parts
        ]
        models = self._models(parts, found)
        for unit, parameters in zip(parts, found, strict=True):
            sigma, valid = parameters.get("sigma", options.sigma), unit.valid()
            if parameters.get("sigma") == 0:
                continue
            run = functools.partial(_run, unit, models[unit.channels])
            exact = run(unit.values(), sigma, valid, self._noise)
            unit.store(exact, valid, pixels)
            rounding.look(unit, exact, pixels, sigma if options.noise == "gaussian" else None, run)
        return dataclasses.replace(picture, pixels=pixels), found

    def _models(self, parts: list[Unit], found: list[dict[str, float]]) -> dict[int, js.Denoiser]:
        """A denoiser for each number of channels among a picture's units."""
        models = {}
        for channels in {unit.channels for unit in parts}:
            model = for_data(self._options.method, channels, parts[0].pixels.ndim - 1)
            if self._options.adapt:
                pairs = zip(parts, found, strict=True)
                model = adapted(
                    model, [(u, f["sigma"]) for u, f in pairs if u.channels == channels]
                )
            models[channels] = model
        return models


def _run(
    unit: Unit,
    model: js.Denoiser,
    values: np.ndarray,
    sigma: float | None,
    valid: np.ndarray | None,
    noise: str | NoiseModel = "gaussian",
) -> np.ndarray:
    """Denoise a unit's values, or a part of them, with the same compiled code."""
    with enable_x64(_needs_doubles(unit)):
        result = js.denoise(
            values,
            sigma,
            method=model,
            noise=noise,
            mask=valid,
            channel_axis=0,
            spatial_dims=values.ndim - 1,
            tile=_tile(unit.pixels.shape[1:]),
        )
    return np.asarray(result)


def _needs_doubles(unit: Unit) -> bool:
    """32- and 64-bit values do not fit float32, which JAX uses unless told otherwise."""
    dtype, (slope, intercept) = unit.pixels.dtype, unit.picture.scale or (1, 0)
    wide = dtype.itemsize > (4 if dtype.kind == "f" else 2)
    return wide or abs(intercept / slope) > _FLOAT32_STEPS


def _tile(shape: tuple[int, ...]) -> int:
    """One of a few sides, so that a folder of many sizes shares its compiled code."""
    sides = ((2**10, 2**16), (128, 256, 512), (32, 64))[len(shape) - 1]
    return next((side for side in sides if side >= max(shape)), sides[-1])

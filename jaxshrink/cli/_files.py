"""Denoising one file, for `jaxshrink denoise`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

import jaxshrink as js
from jaxshrink._compat import enable_x64
from jaxshrink.cli._planes import summary, units
from jaxshrink.cli._targets import comparison_path
from jaxshrink.io import (
    Picture,
    atomic,
    check_writable,
    quantise,
    refuse_existing,
    upright,
    write_image,
)
from jaxshrink.pretrained import for_data
from jaxshrink.runtime import noise_parameters

if TYPE_CHECKING:
    from jaxshrink.cli._denoise import Denoise

_ADAPT_SIDE, _ADAPT_PLANES, _SHOWN_SIDE = 768, 4, 512
_ROWS = 1024  # Rounding a large image at once would need two more copies of it.


class Job:
    """Checks the options once, so that a wrong one is one error and not one per file."""

    def __init__(self, options: "Denoise") -> None:
        self._options, self._noise = options, options.noise_model()
        for_data(options.method)
        if options.sigma is not None:
            noise_parameters(self._noise, np.ones((1, 1)), options.sigma)
        if options.adapt and (options.noise != "gaussian" or options.volume):
            raise ValueError("--adapt is for 2-D images with Gaussian noise; leave it out")

    def process(self, source: Path, target: Path) -> str:
        """Write the result, and return a description of the noise that was assumed."""
        options = self._options
        if not options.overwrite:
            for path in (target, comparison_path(target))[: 1 + options.compare]:
                refuse_existing(path)
        pictures = options.read(source)
        check_writable(target, pictures)
        if options.compare and "Y" not in pictures[0].axes:
            raise ValueError("--compare draws images, and this is a 1-D signal; leave it out")
        results, found = zip(*map(self._denoise, pictures), strict=True)
        drawing = _comparison(pictures[0], results[0]) if options.compare else None
        write_image(target, list(results), overwrite=options.overwrite)
        if drawing:
            with atomic(comparison_path(target), overwrite=options.overwrite) as temporary:
                temporary.write_bytes(drawing)
        estimated = options.sigma is None and None in (
            options.gain,
            options.offset,
            options.read_noise,
        )
        return summary([f for part in found for f in part]) + " (estimated)" * estimated

    def _denoise(self, picture: Picture) -> tuple[Picture, list[dict[str, float]]]:
        options = self._options
        result = dataclasses.replace(picture, pixels=np.array(picture.pixels))
        parts = list(units(picture, options.volume))
        found = [noise_parameters(self._noise, unit, options.sigma) for _, unit in parts]
        kinds = {(len(unit), unit.ndim - 1) for _, unit in parts}
        models = {channels: for_data(options.method, channels, dims) for channels, dims in kinds}
        for channels in models if options.adapt else ():
            alike = [
                (u, f["sigma"])
                for (_, u), f in zip(parts, found, strict=True)
                if len(u) == channels
            ]
            models[channels] = _adapted(models[channels], alike)
        for (index, unit), parameters in zip(parts, found, strict=True):
            if parameters.get("sigma") == 0:
                continue
            # 32- and 64-bit values do not fit float32, which JAX uses unless told otherwise.
            with enable_x64(unit.itemsize > (4 if unit.dtype.kind == "f" else 2)):
                clean = js.denoise(
                    unit,
                    parameters.get("sigma", options.sigma),
                    method=models[len(unit)],
                    noise=self._noise,
                    channel_axis=0,
                    spatial_dims=unit.ndim - 1,
                    tile=_tile(unit.shape[1:]),
                )
            target, values = result.planes(volume=options.volume)[index], np.asarray(clean)
            for rows in (np.s_[:, i : i + _ROWS] for i in range(0, values.shape[1], _ROWS)):
                target[rows] = quantise(values[rows], unit.dtype)
        return result, found


def _tile(shape: tuple[int, ...]) -> int:
    """One of a few sides, so that a folder of many sizes shares its compiled code."""
    sides = ((2**10, 2**16), (128, 256, 512), (32, 64))[len(shape) - 1]
    return next((side for side in sides if side >= max(shape)), sides[-1])


def _middle(image: np.ndarray, side: int) -> np.ndarray:
    y, x = (max(n - side, 0) // 2 for n in image.shape[-2:])
    return image[..., y : y + side, x : x + side]


def _adapted(model: js.Denoiser, parts: list[tuple[np.ndarray, float]]) -> js.Denoiser:
    noisy = [part for part in parts if part[1] > 0]
    if not noisy:
        return model
    images, sigmas = zip(*noisy[:: -(-len(noisy) // _ADAPT_PLANES)], strict=True)
    crops = [_middle(image, _ADAPT_SIDE) for image in images]
    return js.fit_blind(model, crops, sigma=sigmas, key=jax.random.key(0), channel_axis=0).denoiser


def _comparison(before: Picture, after: Picture) -> bytes:
    from jaxshrink.evaluation import panels, png

    index, _ = next(units(before, False))
    noisy, clean = (
        upright(np.moveaxis(_middle(p.planes()[index], _SHOWN_SIDE), 0, -1), p.orientation).astype(
            float
        )
        for p in (before, after)
    )
    low, high = (0, 255) if before.pixels.dtype == np.uint8 else np.percentile(noisy, [0.1, 99.9])
    residual = noisy - clean
    gain = round((high - low) / (6 * residual.std()), 1) if residual.any() else 1
    images = {
        "before": noisy,
        "after": clean,
        f"residual × {gain:g}": (low + high) / 2 + gain * residual,
    }
    return png(panels(images, low, high, side=_SHOWN_SIDE / 100 + 0.1))

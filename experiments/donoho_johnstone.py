"""Donoho and Johnstone's four test signals, beside PyWavelets and scikit-image."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pywt
from skimage.restoration import denoise_wavelet

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, table

SIGNALS = ("Blocks", "Bumps", "HeaviSine", "Doppler")
# As in the authors' WaveLab scripts. The noise has level 1.
LENGTH, DEVIATION, WAVELET = 2048, 7.0, "sym8"


def visu_by_pywavelets(noisy: np.ndarray, sigma: float, levels: int) -> np.ndarray:
    approximation, *details = pywt.wavedec(noisy, WAVELET, "periodization", levels)
    threshold = sigma * np.sqrt(2 * np.log(noisy.size))
    shrunk = [pywt.threshold(band, threshold, "soft") for band in details]
    return pywt.waverec([approximation, *shrunk], WAVELET, "periodization")


def by_scikit_image(method: str, levels: int) -> Any:
    options = {"wavelet": WAVELET, "wavelet_levels": levels, "rescale_sigma": False}
    return lambda noisy, sigma: denoise_wavelet(noisy, sigma, method=method, **options)


def methods(levels: int) -> dict[str, Any]:
    def ours(name: str, boundary: str = "periodic", **fields: Any) -> js.Denoiser:
        return js.load(name, wavelet=WAVELET, levels=levels, boundary=boundary, **fields)

    dwt = js.transforms.DWT(WAVELET, levels=levels, boundary="periodic", spatial_dims=1)
    universal = np.sqrt(2 * np.log(LENGTH))
    return {
        "soft, universal threshold": js.compose(js.rules.soft, transform=dwt, threshold=universal),
        "PyWavelets, VisuShrink": functools.partial(visu_by_pywavelets, levels=levels),
        "visu, mirrored": ours("visu", "mirror"),
        "scikit-image, VisuShrink": by_scikit_image("VisuShrink", levels),
        "bayes, mirrored": ours("bayes", "mirror"),
        "scikit-image, BayesShrink": by_scikit_image("BayesShrink", levels),
        "sure": ours("sure"),
        "block": ours("block"),
        "the default for signals": js.load("bivariate", stationary=True),
    }


def run(repeats: int = 100, levels: int = 6, out: Path = RESULTS / "signals") -> None:
    """The mean squared error on Donoho and Johnstone's four test signals.

    Args:
        repeats: how many times the noise is drawn.
        levels: the depth of the transform.
        out: where the results go.
    """
    signals = [pywt.data.demo_signal(name, LENGTH) for name in SIGNALS]
    signals = [DEVIATION * signal / signal.std() for signal in signals]
    # The range matters to PSNR and SSIM alone, and the table has neither.
    options: dict[str, Any] = {"repeats": repeats, "data_range": float(np.ptp(signals))}
    result = js.sweep(methods(levels), signals, [1.0], key=KEY, **options)
    errors = {name: result.per_image(name, "mse")[0] for name in result.denoisers}
    rows = [[name, *draws.mean(-1)] for name, draws in errors.items()]
    if repeats > 1:
        spread = np.max([draws.std(-1, ddof=1) for draws in errors.values()], 0)
        rows.append(["largest standard error", *spread / repeats**0.5])
    table(out, "donoho-johnstone", ["MSE", *SIGNALS], rows, digits=3)


if __name__ == "__main__":
    main(run)

"""Other libraries' denoisers, as f(image, sigma, setting), and the settings to try for each."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pywt
from skimage import restoration

from experiments._support import networks


class Peer(NamedTuple):
    run: Callable[[np.ndarray, float, Any], np.ndarray]
    settings: tuple[Any, ...]
    module: str = "skimage"
    weights: bool = False  # whether its one setting is the folder that holds them

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.module) is not None


def wavelet(image: np.ndarray, sigma: float, name: str) -> np.ndarray:
    return restoration.denoise_wavelet(image, sigma, name)


def cycle_spun(image: np.ndarray, sigma: float, name: str) -> np.ndarray:
    return restoration.cycle_spin(image, lambda x: wavelet(x, sigma, name), 3, workers=1)


def tv(image: np.ndarray, sigma: float, weight: float) -> np.ndarray:
    return restoration.denoise_tv_chambolle(image, weight * sigma)


def nl_means(image: np.ndarray, sigma: float, h: float) -> np.ndarray:
    return restoration.denoise_nl_means(image, 5, 6, h * sigma, sigma=sigma)


def stationary(image: np.ndarray, sigma: float, threshold: float) -> np.ndarray:
    """Haar, four levels and a hard threshold, in the image's own float32."""
    padded = np.pad(image, [(0, -n % 16) for n in image.shape], "symmetric")
    low, *details = pywt.swt2(padded, "haar", 4, trim_approx=True)
    kept = [tuple(pywt.threshold(w, threshold * sigma, "hard") for w in bands) for bands in details]
    return pywt.iswt2([low, *kept], "haar")[: image.shape[0], : image.shape[1]]


def opencv(image: np.ndarray, sigma: float, h: float) -> np.ndarray:
    import cv2

    pixels = np.clip(image.round(), 0, 255).astype(np.uint8)
    return cv2.fastNlMeansDenoising(pixels, None, h * sigma, 5, 15)


def block_matching(image: np.ndarray, sigma: float, _: None) -> np.ndarray:
    import bm3d

    return bm3d.bm3d(image, sigma)


def cube_matching(volume: np.ndarray, sigma: float) -> np.ndarray:
    import bm4d

    return bm4d.bm4d(volume, sigma)


def dncnn(image: np.ndarray, sigma: float, weights: Path) -> np.ndarray:
    return networks.dncnn(weights)(image, sigma)


def ffdnet(image: np.ndarray, sigma: float, weights: Path) -> np.ndarray:
    return networks.ffdnet(weights, image.ndim == 3)(image, sigma)


PEERS = {
    "scikit-image wavelet": Peer(wavelet, ("db1", "db2", "sym4", "coif2")),
    "scikit-image cycle-spun": Peer(cycle_spun, ("db1", "db2", "sym4")),
    "scikit-image TV": Peer(tv, (0.5, 0.6, 0.7, 0.8, 1.0)),
    "scikit-image NL-means": Peer(nl_means, (0.4, 0.5, 0.6, 0.7, 0.8)),
    "PyWavelets stationary": Peer(stationary, (2.5, 2.75, 3.0, 3.25)),
    "OpenCV NL-means": Peer(opencv, (0.7, 0.8, 0.9, 1.0, 1.1), "cv2"),
    "bm3d": Peer(block_matching, (None,), "bm3d"),
    "DnCNN": Peer(dncnn, (), "onnxruntime", weights=True),
    "FFDNet": Peer(ffdnet, (), "onnxruntime", weights=True),
}

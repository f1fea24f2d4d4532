"""The README's before and after, a noise profile, and what the default does to fine texture."""

from pathlib import Path

import jax
import numpy as np
import skimage.data

import jaxshrink as js
from experiments._support.common import RESULTS, keep, main, psnr, scored_panels
from jaxshrink.evaluation import panels


def run(out: Path = RESULTS / "noise") -> None:
    """The README's before and after, a noise profile, and what the default does to fine texture.

    Args:
        out: where the figures go.
    """
    camera, key = js.noise.Camera(), jax.random.key(3)
    clean = skimage.data.astronaut()[20:276, 100:356].astype(np.float32)
    photo = camera.corrupt(key, clean, 16.0)
    results = {"a camera's noise": photo, "denoised": js.denoise(photo, channel_axis=-1)}
    keep(out, "before-after", scored_panels(clean, results))
    keep(out, "noise-profile", js.estimate_noise(photo, channel_axis=-1).plot())

    textures = {
        "fur": skimage.data.chelsea()[:256, 100:356],
        "grass": skimage.data.grass()[:256, :256],
        "text": skimage.data.page()[:, :256],
        "stars": skimage.data.hubble_deep_field()[300:556, 300:556],
    }
    shown = {}
    for name, picture in textures.items():
        photo, axis = camera.corrupt(key, picture, 8.0), -1 if picture.ndim == 3 else None
        row = {
            "as it is": js.denoise(picture, channel_axis=axis),
            "with noise": photo,
            "denoised": js.denoise(photo, channel_axis=axis),
        }
        shown[name] = picture[:160, :160]
        shown |= {f"{name} {t}, {psnr(x, picture):.1f} dB": x[:160, :160] for t, x in row.items()}
    keep(out, "textures", panels(shown, 0, 255, side=3.3))


if __name__ == "__main__":
    main(run)

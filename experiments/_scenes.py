"""Clean pictures to simulate noise on: photographs at many scales, and what photographs lack."""

import functools
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

import jaxshrink as js

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Scenes:
    """Draws (side, side, 3) pictures from 0 to 255."""

    def __init__(self, photographs: Sequence[np.ndarray], side: int) -> None:
        self._photographs, self._side = photographs, side
        self._without_grain = functools.cache(self._remove_grain)

    def _remove_grain(self, index: int) -> np.ndarray:
        """Enlarged, a photograph's own grain would look just like a camera's noise."""
        smooth = js.denoise(self._photographs[index], 5.0, method="generic", channel_axis=-1)
        return np.asarray(smooth, np.float16)

    def draw(self, rng: np.random.Generator, *, enlarged: float, dark: float = 0.4) -> np.ndarray:
        """`enlarged` and `dark` are the odds of a picture that is smooth per pixel, or dim."""
        kind = rng.choice(4, p=[0.85, 0.05, 0.06, 0.04])
        if kind == 0:
            picture = self._photograph(rng, rng.random() < enlarged)
        else:
            picture = (self._text, self._shapes, self.stars)[kind - 1](rng)
        picture = np.rot90(picture, int(rng.integers(4))).clip(0, 255)
        if rng.random() < 0.3:  # Other and stronger colours.
            grey = (picture @ LUMA)[..., None]
            colours = picture[..., rng.permutation(3)] - grey
            picture = (grey + rng.uniform(0.5, 2.5) * colours).clip(0, 255)
        if rng.random() < dark:
            picture = 255 * (picture / 255) ** rng.uniform(1, 2) * rng.uniform(0.2, 1)
        return picture.astype(np.float32)

    def _photograph(self, rng: np.random.Generator, enlarged: bool) -> np.ndarray:
        index = int(rng.integers(len(self._photographs)))
        zoom = np.exp(rng.uniform(0.2, 1.9)) if enlarged else 1.0
        source = self._without_grain(index) if enlarged else self._photographs[index]
        part = round(self._side / zoom)
        y, x = (rng.integers(n - part + 1) for n in source.shape[:2])
        crop = source[y : y + part, x : x + part].astype(np.float32)
        return self._resized(crop) if enlarged else crop

    def _resized(self, picture: np.ndarray) -> np.ndarray:
        size, planes = (self._side, self._side), np.moveaxis(picture, -1, 0)
        resized = [Image.fromarray(p).resize(size, Image.Resampling.BICUBIC) for p in planes]
        return np.dstack([np.asarray(plane) for plane in resized])

    def _drawn(self, canvas: Image.Image, rng: np.random.Generator) -> np.ndarray:
        """A drawing of twice the size, as a lens would show it, under uneven light."""
        turned = canvas.rotate(rng.normal() * 8, Image.Resampling.BILINEAR, fillcolor=(128,) * 3)
        radius = rng.uniform(0, 1.3)
        picture = gaussian_filter(np.asarray(turned.reduce(2), np.float32), (radius, radius, 0))
        return picture * np.linspace(1, rng.uniform(0.6, 1), self._side)[:, None, None]

    def _text(self, rng: np.random.Generator) -> np.ndarray:
        side, size = 2 * self._side, int(rng.integers(16, 90))
        paper, ink = (tuple(rng.integers(*r, 3).tolist()) for r in [(150, 256), (0, 110)])
        paper, ink = (paper, ink) if rng.random() < 0.75 else (ink, paper)
        canvas, font = Image.new("RGB", (side, side), paper), ImageFont.load_default(size)
        for y in range(0, side, round(size * rng.uniform(1, 2))):
            line = "".join(rng.choice(list("etaoinshrdlucmfwypgb   AETS019"), 2 * side // size))
            ImageDraw.Draw(canvas).text((0, y), line, ink, font)
        return self._drawn(canvas, rng)

    def _shapes(self, rng: np.random.Generator) -> np.ndarray:
        """Overlapping discs and bars of all sizes: sharp edges between flat colours."""
        side, base = 2 * self._side, rng.uniform(0, 255, 3)
        canvas = Image.new("RGB", (side, side), tuple(base.astype(int).tolist()))
        pen, spread = ImageDraw.Draw(canvas), rng.uniform(15, 120)
        for _ in range(int(np.exp(rng.uniform(0.5, 6)))):
            (x, y), (w, h) = rng.uniform(-50, side, 2), np.exp(rng.uniform(1, 6, 2))
            colour = base + spread * (rng.normal() + 0.5 * rng.normal(size=3))
            shape = pen.ellipse if rng.random() < 0.5 else pen.rectangle
            shape([x, y, x + w, y + h], tuple(colour.clip(0, 255).astype(int).tolist()))
        return self._drawn(canvas, rng)

    def stars(self, rng: np.random.Generator) -> np.ndarray:
        """Points of light on a dim ground, as in the sky or in a fluorescent cell."""
        count, points = int(np.exp(rng.uniform(3, 8))), np.zeros((self._side, self._side, 3))
        flux = rng.pareto(1.2, (count, 1)) * rng.uniform(0.7, 1, (count, 3))
        points[*rng.integers(self._side, size=(2, count))] = flux
        radius = rng.uniform(0.6, 2.2)
        lit = gaussian_filter(points, (radius, radius, 0)) * radius**2 * rng.uniform(20, 200)
        return lit + self._photograph(rng, True) * rng.uniform(0, 0.3) + rng.uniform(0, 20)

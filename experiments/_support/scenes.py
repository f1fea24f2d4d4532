"""Clean pictures to simulate noise on: photographs at many scales, and what photographs lack."""

import functools
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

import jaxshrink as js

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_crop(picture: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    y, x = (rng.integers(n - side + 1) for n in picture.shape[:2])
    return picture[y : y + side, x : x + side].astype(np.float32)


def resized(planes: np.ndarray, side: int) -> np.ndarray:
    """(channels, side, side), from floats with the channels first."""
    images = [
        Image.fromarray(plane).resize((side, side), Image.Resampling.BICUBIC) for plane in planes
    ]
    return np.stack([np.asarray(image) for image in images])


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
        kind = rng.choice(4, p=[0.8, 0.08, 0.09, 0.03])
        if kind == 0 and rng.random() < enlarged:
            picture = self._photograph(rng, True)
        elif kind == 0:
            picture = self._texture(rng) if rng.random() < 0.3 else self._photograph(rng, False)
        else:
            picture = (self.text, self.shapes, self.stars)[kind - 1](rng)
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
        crop = random_crop(source, round(self._side / zoom), rng)
        if not enlarged:
            return crop
        crop = self._resized(crop)
        if rng.random() < 0.4:  # Sharpened, as cameras do.
            crop += rng.uniform(0, 3) * (crop - gaussian_filter(crop, (1.2, 1.2, 0)))
        return crop

    def _texture(self, rng: np.random.Generator) -> np.ndarray:
        """A piece without a smooth spot, which looks like noise, mirrored to fill the picture."""

        def least_detail(piece: np.ndarray) -> float:
            return gaussian_filter(abs(np.diff(piece[..., 1])), 4).min()

        size = int(rng.integers(64, 160))
        piece = max((self._crop(rng, size) for _ in range(rng.integers(2, 12))), key=least_detail)
        zoom = np.exp(rng.uniform(-0.5, 0.5)) if rng.random() < 0.6 else 1
        planes = resized(np.moveaxis(piece, -1, 0), round(size * zoom))
        filled = np.pad(np.dstack(list(planes)), [(0, self._side)] * 2 + [(0, 0)], "symmetric")
        return filled[: self._side, : self._side]

    def _resized(self, picture: np.ndarray) -> np.ndarray:
        return np.dstack(list(resized(np.moveaxis(picture, -1, 0), self._side)))

    def _drawn(self, canvas: Image.Image, rng: np.random.Generator) -> np.ndarray:
        """A drawing of twice the size, as a lens would show it, under uneven light."""
        turned = canvas.rotate(rng.normal() * 8, Image.Resampling.BILINEAR, fillcolor=(128,) * 3)
        radius = rng.uniform(0, 1.3)
        picture = gaussian_filter(np.asarray(turned.reduce(2), np.float32), (radius, radius, 0))
        return picture * np.linspace(1, rng.uniform(0.6, 1), self._side)[:, None, None]

    def text(self, rng: np.random.Generator) -> np.ndarray:
        side, size = 2 * self._side, int(rng.integers(16, 90))
        paper, ink = (tuple(rng.integers(*r, 3).tolist()) for r in [(150, 256), (0, 110)])
        paper, ink = (paper, ink) if rng.random() < 0.75 else (ink, paper)
        canvas, font = Image.new("RGB", (side, side), paper), ImageFont.load_default(size)
        for y in range(0, side, round(size * rng.uniform(1, 2))):
            line = "".join(rng.choice(list("etaoinshrdlucmfwypgb   AETS019"), 2 * side // size))
            ImageDraw.Draw(canvas).text((0, y), line, ink, font)
        return self._drawn(canvas, rng)

    def shapes(self, rng: np.random.Generator) -> np.ndarray:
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

    def facades(self, rng: np.random.Generator) -> np.ndarray:
        """Planes with repeated patterns, in perspective, that meet at straight edges."""
        y, x = np.indices((2 * self._side,) * 2, np.float32) / self._side - 1
        picture = self._pattern(y, x, rng)
        for _ in range(rng.integers(3)):
            angle = rng.uniform(0, 2 * np.pi)
            beyond = x * np.cos(angle) + y * np.sin(angle) > rng.uniform(0, 0.8)
            picture = np.where(beyond[..., None], self._pattern(y, x, rng), picture)
        radius = rng.uniform(0.5, 1.3)
        picture = self._resized(gaussian_filter(picture, (radius, radius, 0)))
        dirt = self._crop(rng, self._side)
        return (picture + rng.uniform(0, 0.6) ** 2 * (dirt - dirt.mean())).clip(0, 255)

    def _pattern(self, y: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        cell, base = self._crop(rng, 48), rng.uniform(30, 225, 3)
        if rng.random() < 0.75:  # Panes, frames and bars, and not a piece of a photograph.
            cell[:], spread = 0.7 * base.mean() + 0.3 * base, rng.uniform(10, 80)
            stripes = rng.random() < 0.3
            for _ in range(rng.integers(1, 7)):
                rows, columns = (slice(*np.sort(rng.choice(49, 2, replace=False))) for _ in "yx")
                across = slice(None) if stripes or rng.random() < 0.3 else columns
                cell[rows, across] = base.mean() + spread * (rng.normal() + rng.normal(size=3) / 4)
        angle = rng.integers(2) * np.pi / 2 + rng.normal() * rng.choice([0.02, 0.15, 0.8])
        depth = np.maximum(1 + rng.normal() * 0.12 * x + rng.normal() * 0.12 * y, 0.3)
        u = (x * np.cos(angle) + y * np.sin(angle)) / depth
        v = (y * np.cos(angle) - x * np.sin(angle)) / depth + rng.normal() * 0.25 * u
        v += rng.normal() * 0.2 * u**2 * (rng.random() < 0.2)  # An arch.
        periods = np.exp(rng.uniform(np.log(4), np.log(60), 2))
        row, column = (48 * w * self._side / 2 / p for w, p in zip((v, u), periods, strict=True))
        row, column = (np.floor(w + rng.uniform(0, 48)).astype(int) for w in (row, column))
        # No two windows of a house are quite alike.
        changes = 1 + rng.normal(size=(16, 16, 1)) * rng.choice([0, 0.05, 0.25])
        detail = (cell - cell[0, 0])[row % 48, column % 48]
        return cell[0, 0] + detail * changes.astype(np.float32)[row // 48 % 16, column // 48 % 16]

    def _crop(self, rng: np.random.Generator, side: int) -> np.ndarray:
        return random_crop(self._photographs[int(rng.integers(len(self._photographs)))], side, rng)

    def stars(self, rng: np.random.Generator) -> np.ndarray:
        """Points of light on a dim ground, as in the sky or in a fluorescent cell."""
        count, points = int(np.exp(rng.uniform(3, 8))), np.zeros((self._side, self._side, 3))
        flux = rng.pareto(1.2, (count, 1)) * rng.uniform(0.7, 1, (count, 3))
        points[*rng.integers(self._side, size=(2, count))] = flux
        radius = rng.uniform(0.6, 2.2)
        lit = gaussian_filter(points, (radius, radius, 0)) * radius**2 * rng.uniform(20, 200)
        return lit + self._photograph(rng, True) * rng.uniform(0, 0.3) + rng.uniform(0, 20)

"""A noise profile in words, as a table and as a figure. None stands for white noise."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxshrink.noise._defects import Defects
from jaxshrink.noise._profile import Profile
from jaxshrink.noise.estimation import Spectrum

_FREQUENCIES = np.array([0.03, 0.06, 0.125, 0.25, 0.45])


def kind(profile: Profile | Spectrum | None, mosaic: bool, defects: Defects | None) -> str:
    words = []
    if isinstance(profile, Spectrum):
        words.append("correlated")
    elif profile is not None:
        by_frequency, sigmas = _by_frequency(profile, _FREQUENCIES), profile.sigma
        correlated = (by_frequency.max(1) > 1.5 * by_frequency.min(1))[sigmas > 0].any()
        words.append("correlated" if correlated else "nearly white")
        curves = profile.curves.sigma[:, 1:-2]  # The outer knots hold few pixels.
        if (curves.max(1) > 1.3 * curves.min(1)).any():
            words.append("varying with brightness")
        if sigmas.max() > 1.3 * sigmas.min():
            words.append("unequal between channels")
    return ", ".join([*(words or ["white"]), *["on a Bayer mosaic"] * mosaic, *_in_words(defects)])


def _in_words(defects: Defects | None) -> Iterator[str]:
    if defects is None:
        return
    if defects.outliers is not None and defects.outlier_share:
        yield f"with outliers in {float(100 * defects.outlier_share):.2g} % of the pixels"
    if defects.blank is not None and not np.isnan(defects.blank).any():
        yield "beside a blank background"
    if defects.stripes is not None:
        for name, sigmas in zip(("row", "column"), defects.stripes, strict=True):
            if sigmas.any():
                yield f"with {name} offsets of {sigmas.max():.3g}"


def _along_axes(spectrum: Spectrum, frequencies: np.ndarray) -> dict[str, np.ndarray]:
    """The level of a signal's or a volume's noise at these frequencies, along each axis."""
    kernel = spectrum.kernel
    waves = np.cos(2 * np.pi * np.outer(frequencies, np.arange(len(kernel)) - len(kernel) // 2))
    lines = (np.moveaxis(kernel, k, 0).reshape(len(kernel), -1).sum(1) for k in range(kernel.ndim))
    return {f"along axis {k}": spectrum.sigma * abs(waves @ line) for k, line in enumerate(lines)}


def _by_frequency(profile: Profile, frequencies: np.ndarray) -> np.ndarray:
    """The level of the white noise that would have as much power, averaged over directions."""
    angles = (np.arange(8) + 0.5) * np.pi / 16
    # Each angle's sine is another's cosine, so the pairs lie on the spectrum's antidiagonal.
    rings = [profile.spectrum(f * np.cos(angles))[:, ::-1].diagonal(0, 1, 2) for f in frequencies]
    sigma = np.median(profile.sigma) or profile.sigma.max()
    scale = sigma if len(profile.sigma) == 3 else profile.sigma[:, None]
    return scale * np.sqrt(np.mean(rings, -1)).T


def _by_brightness(profile: Profile) -> list[tuple[str, np.ndarray, np.ndarray]]:
    knots, curves = profile.curves.knots, profile.curves.sigma * profile.sigma[:, None]
    return list(zip(_names(len(curves), ["red", "green", "blue"]), knots, curves, strict=True))


def _names(channels: int, of_three: list[str]) -> list[str]:
    return {1: ["grey"], 3: of_three}.get(channels) or [f"channel {k}" for k in range(channels)]


def _opponent_names(profile: Profile) -> list[str]:
    return _names(len(profile.sigma), ["brightness", "red-blue", "green-magenta"])


def text(profile: Profile | Spectrum | None, sigma: float, words: str) -> str:
    lines = [f"sigma {sigma:.4g}, {words}"]
    if profile is None:
        return lines[0]

    def row(name: str, values: Any, digits: int = 3) -> str:
        rounded = [float(f"{value:.{digits}g}") for value in values]
        return f"  {name:<18}" + "".join(f" {value:>8g}" for value in rounded)

    lines += ["level by frequency", row("cycles per pixel", _FREQUENCIES)]
    if isinstance(profile, Spectrum):
        return "\n".join(
            [*lines, *itertools.starmap(row, _along_axes(profile, _FREQUENCIES).items())]
        )
    lines += map(row, _opponent_names(profile), _by_frequency(profile, _FREQUENCIES))
    lines.append("level by brightness")
    for name, knots, curve in _by_brightness(profile):
        lines += [row("pixel value", knots[1:-2], 4), row(name, curve[1:-2])]
    return "\n".join(lines)


def figure(profile: Profile | Spectrum | None, sigma: float, words: str) -> Any:
    from jaxshrink._figures import grid

    drawn, (left, right) = grid(2)
    frequencies = np.linspace(0, 0.5, 51)
    if profile is None:
        left.plot([0, 0.5], [sigma] * 2, label="every channel")
    elif isinstance(profile, Spectrum):
        for name, curve in _along_axes(profile, frequencies).items():
            left.plot(frequencies, curve, label=name)
    if not isinstance(profile, Profile):
        right.axhline(sigma, label="every channel")
        right.set_xticks([])
    else:
        curves = _by_frequency(profile, frequencies)
        for name, curve in zip(_opponent_names(profile), curves, strict=True):
            left.plot(frequencies, curve, label=name)
        for name, knots, curve in _by_brightness(profile):
            colour = name if name in ("red", "green", "blue") else None
            right.plot(knots, curve, ".-", label=name, color=colour)
    for ax, label in [(left, "cycles per pixel"), (right, "pixel value")]:
        ax.set(xlabel=label, ylabel="noise level", ylim=(0, 1.1 * ax.get_ylim()[1]))
        ax.legend()
    drawn.suptitle(f"σ = {sigma:.4g}, {words}")
    return drawn

"""What is known of each unit's noise, and how the commands say it."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jaxshrink as js
from jaxshrink.cli.files._planes import Unit, in_precision
from jaxshrink.cli.files._stacks import Channels, Stacked
from jaxshrink.noise import Auto, Bold, Gaussian, Measured, NoiseModel


class Finding(NamedTuple):
    parameters: dict[str, float]  # given or estimated
    noise: NoiseModel

    @property
    def is_absent(self) -> bool:
        return self.parameters.get("sigma") == 0

    @property
    def is_white(self) -> bool:
        """Whether its σ says all."""
        if isinstance(self.noise, Measured):
            return self.noise.kind in ("white", "absent") and not self.noise.declined
        return isinstance(self.noise, Gaussian)


@contextlib.contextmanager
def decided(
    part: Unit | Channels, sigma: float | None, **options: Any
) -> Iterator[tuple[Finding, js.Decision]]:
    """What `denoise` decides for it. Call the decision within the block, to have its precision."""
    options |= {"channel_axis": 0, "spatial_dims": len(part.shape) - 1, "mask": part.valid()}
    with in_precision(part.needs_doubles):
        decision = js.decide(part.values(), sigma, **options)
        yield Finding(decision._parameters, decision.noise), decision


def find(noise: NoiseModel, part: Unit | Channels, sigma: float | None) -> Finding:
    with decided(part, sigma, noise=noise) as (finding, _):
        return finding


def find_in_frames(noise: NoiseModel, frames: Stacked) -> Finding:
    if not isinstance(noise, Auto):
        return find(noise, frames.units[len(frames.units) // 2], None)
    with in_precision(frames.needs_doubles):
        name = "bold" if isinstance(noise, Bold) else "auto"
        found = js.estimate_noise(frames.values(), mask=frames.valid(), noise=name, **frames.axes)
    return Finding({"sigma": float(found.sigma)}, found)


def summary(findings: list[Finding]) -> str:
    if not findings:
        return "every pixel is missing"
    parts = []
    for name in findings[0].parameters:
        low, high = (f"{pick(f.parameters[name] for f in findings):.4g}" for pick in (min, max))
        parts.append(f"{name.replace('_', ' ')} {low if low == high else f'{low} to {high}'}")
    return ", ".join(parts)


def kinds(findings: list[Finding]) -> str:
    """Of many slices, each kind is named once, with the first slice's figures."""
    words: dict[str, str] = {}
    for _, noise in findings:
        kind = "perhaps on a Bayer mosaic"  # Otherwise it has been measured.
        if isinstance(noise, Measured):
            also = f" (--noise bold would also remove {' and '.join(noise.declined)})"
            kind = noise.kind + also * bool(noise.declined)
        words.setdefault(re.sub(r"\d[\d.e+-]*", "", kind), kind)
    return "the noise is " + ", or ".join(words.values())

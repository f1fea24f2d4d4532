"""What is known of each unit's noise, and how the commands say it."""

from typing import NamedTuple

import jaxshrink as js
from jaxshrink._compat import enable_x64
from jaxshrink.cli.files._planes import Unit
from jaxshrink.noise import Auto, Gaussian, Measured, NoiseModel
from jaxshrink.runtime import noise_parameters


class Finding(NamedTuple):
    parameters: dict[str, float]  # given or estimated
    noise: NoiseModel  # what to denoise with,
    sigma: float | None  # and at which level

    @property
    def is_white(self) -> bool:
        return isinstance(self.noise, Gaussian)


def find(noise: NoiseModel, unit: Unit, sigma: float | None) -> Finding:
    values, valid = unit.values(), unit.valid()
    with enable_x64(unit.needs_doubles):
        if not isinstance(noise, Auto) or sigma is not None:
            parameters = noise_parameters(noise, values, sigma, mask=valid)
            noise = Gaussian() if isinstance(noise, Auto) else noise
            return Finding(parameters, noise, parameters.get("sigma", sigma))
        found = js.estimate_noise(values, channel_axis=0, spatial_dims=values.ndim - 1, mask=valid)
    sigma = float(found.sigma)
    if found.kind == "white":
        return Finding({"sigma": sigma}, Gaussian(), sigma)
    return Finding({"sigma": sigma}, found, None)


def summary(findings: list[Finding]) -> str:
    if not findings:
        return "every pixel is missing"
    parts = []
    for name in findings[0].parameters:
        low, high = (f"{pick(f.parameters[name] for f in findings):.4g}" for pick in (min, max))
        parts.append(f"{name.replace('_', ' ')} {low if low == high else f'{low} to {high}'}")
    return ", ".join(parts)


def kinds(findings: list[Finding]) -> str:
    words = [f.noise.kind if isinstance(f.noise, Measured) else "white" for f in findings]
    return "the noise is " + ", or ".join(dict.fromkeys(words))

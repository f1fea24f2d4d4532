"""How anything is run: axes and input checks, colour, tiles, devices, compiler options."""

from jaxshrink.runtime._restore import noise_model, noise_parameters

__all__ = ["noise_model", "noise_parameters"]

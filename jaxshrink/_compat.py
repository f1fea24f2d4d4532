"""Every difference between the supported versions of JAX and Flax."""

import contextlib

import jax


def enable_x64(on: bool = True) -> contextlib.AbstractContextManager[None]:
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(on)
    from jax import experimental  # Before JAX 0.8.

    return vars(experimental)["enable_x64"](on)

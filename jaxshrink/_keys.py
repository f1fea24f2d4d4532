"""PRNG keys of every type, as the types that the library computes with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def typed(key: Any) -> Array:
    """One key, from a typed key or from the raw data of `jax.random.PRNGKey`."""
    try:
        is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        wrapped = key if is_typed else jax.random.wrap_key_data(key)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"key must be a JAX PRNG key, not {key!r}; use jax.random.key(0)"
        ) from error
    if wrapped.shape:
        raise TypeError(f"key holds keys of the shape {wrapped.shape}; pass one of them")
    return wrapped


def as_type(key: Any, impl: str) -> Array:
    """The key itself if it is of the type `impl`, and otherwise one that is drawn from it."""
    key, wanted = typed(key), jax.random.key(0, impl=impl)
    if key.dtype == wanted.dtype:
        return key
    bits = jax.random.bits(key, jax.random.key_data(wanted).shape, jnp.uint32)
    return jax.random.wrap_key_data(bits, impl=impl)


def key_data(key: Any) -> np.ndarray:
    """A key as host data, from which `jax.random.wrap_key_data` makes a key again."""
    default = as_type(key, jax.config.values["jax_default_prng_impl"])
    return np.asarray(jax.random.key_data(default))

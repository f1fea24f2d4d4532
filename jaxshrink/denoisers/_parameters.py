"""Parameters: arrays of floats, in any nesting of dicts, lists and tuples."""

from typing import Any

import jax
import numpy as np

from jaxshrink._arrays import is_traced, namespace, working_dtype
from jaxshrink._pytree import unmark
from jaxshrink.runtime import as_array


def as_parameters(name: str, value: Any, like: Any = None) -> Any:
    """`value` with checked arrays as its leaves.

    A list of numbers, or of arrays of one shape, is one array, unless it replaces a list, `like`.
    """
    if isinstance(value, dict):
        old = like if isinstance(like, dict) else {}
        return {k: as_parameters(f"{name}/{k}", v, old.get(k)) for k, v in value.items()}
    if isinstance(value, list | tuple):
        listed = isinstance(like, list | tuple) and len(like) == len(value)
        if listed or _stacked_shape(value) is None:
            if type(value) not in (list, tuple):
                raise ValueError(f"{name} is a {type(value).__name__}; pass a dict, list or tuple")
            old_items = like if listed else [None] * len(value)
            pairs = enumerate(zip(value, old_items, strict=True))
            return type(value)(as_parameters(f"{name}/{i}", v, old) for i, (v, old) in pairs)
    return _as_leaf(name, value)


def _stacked_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of the one array that `value` makes, if it makes one."""
    if isinstance(value, dict) or unmark(value)[0]:
        return None
    if not isinstance(value, list | tuple):
        return np.shape(value)
    shapes = set(map(_stacked_shape, value))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(value), *shape)


def _as_leaf(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str) or callable(value):
        raise ValueError(
            f"{name} must be a number or an array of numbers, not {value!r}; mark an option that "
            "is not to be fitted with static(...)"
        )
    array = as_array(value, name)
    dtype = working_dtype(array.dtype)
    if is_traced(array):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval():
        if not namespace(array).isfinite(array).all():
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
        return jax.device_put(array.astype(dtype))

"""Argument checks and warnings, whose messages name the cause and the remedy."""

import contextlib
import inspect
import numbers
import warnings
from collections.abc import Collection
from typing import Any

# The public functions are wrapped in context managers, whose frames are not the caller's either.
_NOT_THE_CALLER = ("jaxshrink", contextlib.__name__)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(str, choices))}")


def check_count(name: str, value: Any, low: int = 1, high: int | None = None) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def check_odd(name: str, value: Any) -> None:
    check_count(name, value)
    if value % 2 == 0:
        raise ValueError(f"{name} must be odd so that it has a centre, not {value}")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

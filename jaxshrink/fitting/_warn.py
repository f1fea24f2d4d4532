"""Warnings that point at the caller's own line."""

import contextlib
import inspect
import warnings

# The public functions are wrapped in context managers, whose frames are not the caller's either.
_NOT_THE_CALLER = ("jaxshrink", contextlib.__name__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

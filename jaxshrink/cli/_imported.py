"""Methods that are named as package.module:name."""

import os
import pkgutil
import re
import sys
from typing import Any


def method_named(name: str) -> Any:
    """The object that `package.module:name` refers to. Any other name is returned as it is."""
    # A saved denoiser's path may have a colon too.
    if not re.fullmatch(r"[\w.]+:[\w.]+", name) or os.path.exists(name):
        return name
    # `python -m` looks in the current folder, but an installed command does not.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"cannot import {name} ({error}); write package.module:name, without .py, for a "
            "module that is installed or in the current folder"
        ) from error
    if not callable(found):
        raise ValueError(
            f"{name} is a {type(found).__name__}; name a function (noisy, sigma) or a denoiser"
        )
    return found

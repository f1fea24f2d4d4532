"""`jax.jit` with the compiler options that suit shrinkage."""

import contextlib
import functools
import hashlib
import uuid
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxshrink._arrays import is_staged
from jaxshrink._compat import COMPILER_OPTIONS, hoisted_constants
from jaxshrink._platform import platform

Params = ParamSpec("Params")
Result = TypeVar("Result")
# By the hash of its structure, the revision of a denoiser that holds a user's code.
_revisions: dict[int, str] = {}


@functools.cache
def _options(target: str | None) -> dict[str, object]:
    options = COMPILER_OPTIONS.get(target, {})
    return {name: value for name, value in options.items() if _known(name, value)}


@functools.cache
def _known(name: str, value: object) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def set_revision(model: object, revision: str) -> None:
    """Give denoisers of this structure programs of their own, as long as their code reads so."""
    _revisions[hash(jax.tree.structure(model))] = revision


def _denoisers_in(arguments: object) -> list[Any]:
    def is_denoiser(node: object) -> bool:
        return hasattr(node, "_kind")

    return list(filter(is_denoiser, jax.tree.leaves(arguments, is_denoiser)))


def _revisions_in(arguments: object) -> tuple[str, ...]:
    models = _denoisers_in(arguments) if _revisions else ()
    return tuple(filter(None, (_revisions.get(hash(jax.tree.structure(m))) for m in models)))


def _target(arguments: object, has_long_sums: bool) -> str | None:
    """Whose options to use. JAX takes them for the outermost program only."""
    if is_staged(arguments):
        return None
    if (target := platform()) != "gpu":
        return target
    # cuBLAS is 15 times slower at a product that sums over a whole batch, as its gradient does.
    # Any rule may have such a product too, so it serves only the cascades and the noise estimate.
    is_local = not has_long_sums and all(m._is_pipeline for m in _denoisers_in(arguments))
    return "gpu" if is_local else None


@functools.cache
def jit_for_parts(fn: Callable[..., Any]) -> jax.stages.Wrapped:
    """Compile a step for a CPU, which runs it on several parts of a tile at once."""
    return jax.jit(fn, compiler_options=_options("parts"))


def tuned_jit(
    *static: str, has_long_sums: bool = False
) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """Compile with `static` arguments."""

    def decorate(fn: Callable[Params, Result]) -> Callable[Params, Result]:
        @functools.cache
        def revised(revisions: tuple[str, ...]) -> Callable[Params, Result]:
            """JAX keeps the programs of each function object apart."""
            return functools.wraps(fn)(lambda *a, **k: fn(*a, **k)) if revisions else fn

        @functools.cache
        def compiled(target: str | None, revisions: tuple[str, ...]) -> Callable[Params, Result]:
            options = _options(target) or None
            # Within another program, each level of calls would make compiling slower.
            return jax.jit(
                revised(revisions), static_argnames=static, compiler_options=options, inline=True
            )

        @functools.wraps(fn)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
            target = _target((args, kwargs), has_long_sums)
            return compiled(target, _revisions_in((args, kwargs)))(*args, **kwargs)

        return call

    return decorate


def program_digest(use: Callable[..., Any], *arguments: Any) -> str:
    """Of the program that JAX makes of `use`, with every value that the code has read.

    Where that cannot be known, the digest is random, so it equals no other.
    """
    # Not all code runs without jit. A real mistake is raised again in use.
    with contextlib.suppress(Exception):
        lowered = jax.jit(use).lower(*arguments)
        program = lowered.as_text().encode()
        if b"_callback" not in program:  # The text does not say what a call into Python does.
            constants = (np.asarray(x).tobytes() for x in hoisted_constants(lowered))
            return hashlib.sha256(b"".join([program, *constants])).hexdigest()
    return uuid.uuid4().hex

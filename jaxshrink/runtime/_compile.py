"""`jax.jit` with the compiler options that suit shrinkage on a CPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxshrink._arrays import is_traced
from jaxshrink._compat import CPU_COMPILER_OPTIONS, CPU_OPTIONS_FOR_PARTS
from jaxshrink.runtime._devices import on_cpu

Params = ParamSpec("Params")
Result = TypeVar("Result")


@jax.jit
def _nothing() -> int:
    return 0


def inside_jit() -> bool:
    """Whether operations on known values are being staged into someone's program."""
    return isinstance(_nothing(), jax.core.Tracer)


@functools.cache
def _options(for_parts: bool = False) -> dict[str, object]:
    options = CPU_COMPILER_OPTIONS | (CPU_OPTIONS_FOR_PARTS if for_parts else {})
    return {name: value for name, value in options.items() if on_cpu() and _known(name, value)}


@functools.cache
def _known(name: str, value: object) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def tuned_jit(
    *static: str, for_parts: bool = False
) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """Compile with `static` arguments. JAX takes options for the outermost program only."""

    def decorate(fn: Callable[Params, Result]) -> Callable[Params, Result]:
        nested = jax.jit(fn, static_argnames=static)

        @functools.cache
        def outermost() -> Callable[Params, Result]:
            return jax.jit(fn, static_argnames=static, compiler_options=_options(for_parts))

        @functools.wraps(fn)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
            is_nested = is_traced(args, kwargs) or inside_jit()
            return (nested if is_nested else outermost())(*args, **kwargs)

        return call

    return decorate

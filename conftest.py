"""What the tests and the docstrings' examples both need."""

import gc
import os
import sys
import traceback

# Idle threads of one test process would spin on the cores of the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshrink as js

# On a GPU, each of several test processes would ask for most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Compiling is most of their time. Most tests that start a process use the full compiler.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Compiling in pieces only adds work when every core runs a test.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# Tracing makes millions of small objects, which the collector would walk again and again.
gc.set_threshold(100_000)


# They import extras, and have no examples.
collect_ignore = ["jaxshrink/torch.py", "jaxshrink/bridges"]


def pytest_collection_modifyitems(items):
    """The examples of `restore` and the classical methods compile much, and so count as slow."""
    families = ("_adaptive", "_baselines", "_lifting", "_slices", "_tv")
    for item in items:
        if item.name.startswith(
            ("jaxshrink.inverse.", *(f"jaxshrink.denoisers.{n}." for n in families))
        ):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def usual_imports(doctest_namespace):
    """The docstrings' examples take these for granted, as the reference says."""
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, js=js)


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory):
    """The tests share a cache, which starts empty. CI names one, to share it between its runs."""
    folder = os.environ.get("TEST_CACHE") or tmp_path_factory.mktemp("compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="session", autouse=True)
def require_full_precision():
    """In any program that any test builds, the library's matrix products must ask for float32."""

    def guarded(bind):
        def checked(*arrays, **options):
            if "HIGHEST" not in str(options["precision"]) and (place := _place_in_the_library()):
                pytest.fail(f"the matrix product at {place} needs precision=EXACT")
            return bind(*arrays, **options)

        return checked

    with pytest.MonkeyPatch.context() as patch:
        for primitive in (jax.lax.dot_general_p, jax.lax.conv_general_dilated_p):
            patch.setattr(primitive, "bind", guarded(primitive.bind))
        yield


def _place_in_the_library():
    """The line that asks JAX for a product, unless JAX is deriving it from an earlier one."""
    for frame, line in traceback.walk_stack(sys._getframe(2)):
        module = frame.f_globals.get("__name__", "")
        if module.endswith((".ad", ".batching")) or "eval_jaxpr" in frame.f_code.co_name:
            return None
        if (package := module.partition(".")[0]) not in ("jax", "jaxopt", "optax", "contextlib"):
            return f"{module}:{line}" if package == "jaxshrink" else None

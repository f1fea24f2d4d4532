"""What the tests and the docstrings' examples both need: compiling is most of their time."""

import jax
import pytest

# Most tests that start a process use the full compiler.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session", autouse=True)
def share_compiled_code(tmp_path_factory):
    """The test modules in one process share a cache, which starts empty."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)

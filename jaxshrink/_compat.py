"""Every difference between the supported versions of JAX and Flax."""

import contextlib
from types import ModuleType
from typing import Any

import jax
import numpy as np

# XLA's options are not a stable interface. Those that a version does not know are left out.
_FOR_A_CPU = {
    # Some versions drop optimization barriers before fusing, which undoes `materialise`.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    # Where XLA still has the older loop emitters, they compile and run stencils faster.
    "xla_cpu_use_fusion_emitters": False,
}
_FOR_A_GPU = {
    # cuBLAS multiplies as fast, and tuning a kernel for each product takes most of a first call.
    "xla_gpu_enable_triton_gemm": False,
}
_FOR_PARTS = {
    # On the long, thin matrices of a part, Eigen is quicker than JAX 0.12's default library.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The parts keep the cores busy, so a step should rather stay in the cache than run in parallel.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
COMPILER_OPTIONS: dict[str | None, dict[str, Any]] = {
    "cpu": _FOR_A_CPU,
    "gpu": _FOR_A_GPU,
    "parts": _FOR_A_CPU | _FOR_PARTS,
}
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}


def enable_x64(on: bool = True) -> contextlib.AbstractContextManager[None]:
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(on)
    from jax import experimental  # Before JAX 0.8.

    return vars(experimental)["enable_x64"](on)


def no_mesh() -> contextlib.AbstractContextManager[Any]:
    """`jax.set_mesh(None)`, which JAX 0.7 refuses."""
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def hoisted_constants(lowered: Any) -> list[Any]:
    """The arrays that JAX 0.12 passes to a program, and older versions write into its text."""
    return list(lowered._lowering.const_args)


def import_nnx() -> ModuleType:
    """Flax declares no upper bound on JAX, so pip allows pairs that do not work."""
    try:
        from flax import nnx

        nnx.Param(np.zeros(()))
    except (ImportError, AttributeError, TypeError) as error:
        raise ImportError(
            f"the installed Flax does not work with JAX {jax.__version__} ({error}); run "
            "pip install --upgrade flax, or if Flax is already the newest, "
            f'pip install "jax<{jax.__version__}"'
        ) from error
    return nnx


def variable_list(variables: list[Any]) -> Any:
    """A module's list of variables. Flax 0.11 takes a plain list, and names its items alike."""
    return getattr(import_nnx(), "List", list)(variables)

"""Clocks and memory for the benchmarks."""

import multiprocessing
import os
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshrink import cli
from jaxshrink.runtime import cores


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def command_seconds(source: Path, target: Path) -> float:
    """The time of `jaxshrink denoise` in this process, and so without its start-up."""
    status, seconds = timed(lambda: cli.main(["denoise", str(source), "-o", str(target)]))
    if status:
        raise ValueError("the command failed, so its figures mean nothing")
    return seconds


def steady(*calls: Callable[[], Any], repeats: int = 15) -> list[float]:
    """Each call's median time after a warm-up. They take turns, so a busy spell slows all alike."""
    times = [[min(timed(call)[1] for _ in range(2)) for call in calls] for _ in range(repeats)]
    return np.median(times, 0).tolist()


def peak_megabytes() -> float:
    """This process's peak memory, on the accelerator if there is one."""
    if peak := (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return peak / 1e6
    # On Linux, getrusage would count the parent's memory too.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that first-call time and peak memory are the function's own."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def machine() -> str:
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device}, {cores()} cores, {versions}"

"""Running a command with the code of an earlier release, to time it beside today's."""

import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

CLONE = Path(__file__).parents[2]


def checked_out(release: str, folder: Path) -> Path:
    """The folder with the release's code. `release` is a git revision, or such a folder itself."""
    if (Path(release) / "jaxshrink").is_dir():
        return Path(release).resolve()
    command = ["git", "archive", "--format=zip", release, "jaxshrink", "experiments"]
    done = subprocess.run(command, cwd=CLONE, capture_output=True, check=False)
    if done.returncode:
        raise ValueError(f"git does not know {release}; fetch the history, or give a folder")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    return folder


def cold_run(code: Path, *arguments: Any) -> tuple[str, float]:
    """The output and the time of `python *arguments` in `code`, with no compiled code cached."""
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"PYTHONPATH": str(code), "JAX_COMPILATION_CACHE_DIR": cache}
        command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
        done = subprocess.run(command, cwd=code, env=variables, capture_output=True, check=False)
        seconds = time.perf_counter() - start
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(f"the run in {code} failed, so its time means nothing: {cause}")
    return done.stdout.decode(errors="replace"), seconds

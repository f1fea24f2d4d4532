"""Named arrays plus a JSON header in one versioned, checksummed safetensors file."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from jaxshrink.storage._atomic import write_whole


def check_version(path: Path, found: Any, supported: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} is damaged: its format version is {found!r}; restore a copy")
    if found > supported:
        raise ValueError(
            f"{path} has format version {found}, and this jaxshrink reads up to {supported}; "
            "upgrade jaxshrink"
        )


def digest(header: str, arrays: dict[str, np.ndarray]) -> str:
    sha = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        sha.update(f"{name}{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return sha.hexdigest()


def write_archive(path: Path, kind: str, version: int, header: Any, arrays: dict[str, Any]) -> None:
    host = {name: np.array(array, order="C") for name, array in arrays.items()}
    text = json.dumps(header, default=lambda value: value.tolist())
    metadata = {
        "format": f"jaxshrink-{kind}",
        "version": str(version),
        "header": text,
        "sha256": digest(text, host),
    }
    write_whole(path, safetensors.numpy.save(host, metadata))


def archive_kind(path: Path) -> str | None:
    """What a file says that it is. `read_archive` explains why one cannot be read."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("format", "").removeprefix("jaxshrink-")
    except (safetensors.SafetensorError, OSError):
        return None


def read_archive(path: Path, kind: str, version: int) -> tuple[Any, dict[str, np.ndarray]]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; check the path")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            ours = metadata.get("format") == f"jaxshrink-{kind}"
            arrays = {name: file.get_tensor(name) for name in (file.keys() if ours else ())}
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or not a safetensors file ({error}); restore a copy"
        ) from error
    if not ours:
        raise ValueError(f"{path} is not a jaxshrink {kind}; pass a file that jaxshrink wrote")
    found = metadata.get("version", "")
    check_version(path, int(found) if found.isdecimal() else found, version)
    if digest(metadata.get("header", ""), arrays) != metadata.get("sha256"):
        raise ValueError(f"{path} is damaged: its checksum does not match; restore a copy")
    return json.loads(metadata["header"]), arrays

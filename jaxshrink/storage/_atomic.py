"""Writes that either happen whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".partial"


@contextlib.contextmanager
def atomic(path: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds.

    A file that is replaced keeps its permissions, and a symbolic link keeps pointing to it.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe; give a file name")
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
    try:
        if target.exists():
            temporary.touch(0o600)  # What replaces a private file is private from its first byte.
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if not overwrite:
            refuse_existing(path)
        if target.exists():
            _copy_permissions(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    if hasattr(os, "chown"):
        # Members of a group may hand a file to it, but only root may change the owner.
        with contextlib.suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
    # Some file systems have no permissions, and refuse to set any.
    with contextlib.suppress(OSError):
        shutil.copystat(old, new)  # Unlike `copymode`, this takes access control lists along.
    os.utime(new)


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; choose another name, or pass --overwrite")


def write_whole(path: Path, content: str | bytes, *, overwrite: bool = True) -> None:
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    with atomic(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(data)

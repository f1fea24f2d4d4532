"""Finding the image files of a folder, and saying which others there are."""

import os
from pathlib import Path

from jaxshrink.formats._detect import USUAL_SUFFIXES, foreign_named, format_named

_NAMED = 5


def search_folder(folder: Path) -> tuple[list[Path], dict[Path, str]]:
    """The image files in and below a folder, in order, and why each other entry is left out."""
    images: list[Path] = []
    left_out: dict[Path, str] = {}

    def unreadable(error: OSError) -> None:
        left_out[Path(error.filename)] = "a folder that cannot be opened; check its permissions"

    for parent, folders, files in os.walk(folder, onerror=unreadable):
        for path in [Path(parent, name) for name in folders]:
            if path.name.startswith("."):
                left_out[path] = "hidden"
                folders.remove(path.name)
            elif path.is_symlink():
                left_out[path] = "a link to a folder; give it as an input of its own"
        for path in [Path(parent, name) for name in files]:
            if path.name.startswith("."):
                left_out[path] = "hidden"
            elif format_named(path):
                images.append(path)
            else:
                left_out[path] = foreign_named(path) or "not named as an image"
    if not images:
        others = "".join(f"; {line}" for line in describe_left_out(left_out))
        raise ValueError(f"{folder} holds no images; files must end in {USUAL_SUFFIXES}{others}")
    # Paths themselves would sort without regard to case on Windows, and so split differently.
    return sorted(images, key=lambda path: path.parts), left_out


def describe_left_out(left_out: dict[Path, str]) -> list[str]:
    """A line for each reason. Of many files with one extension, only the first are named."""
    groups: dict[str, dict[str, list[str]]] = {}
    for path, reason in sorted(left_out.items()):
        groups.setdefault(reason, {}).setdefault(path.suffix.lower(), []).append(str(path))
    lines = []
    for reason, by_suffix in groups.items():
        names = []
        for suffix, paths in by_suffix.items():
            names += paths[:_NAMED]
            if len(paths) > _NAMED:
                names.append(f"{len(paths) - _NAMED:,} more {suffix}".strip())
        lines.append(f"skipped {', '.join(names)}: {reason}")
    return lines

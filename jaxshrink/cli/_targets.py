"""Where each input's result goes."""

import unicodedata
from pathlib import Path

from jaxshrink.cli._planes import expand
from jaxshrink.io import format_for


def targets(inputs: list[Path], output: Path, compare: bool) -> list[tuple[Path, Path]]:
    """Pairs of input and output. Refuses, before any work, a plan that could lose a file."""
    if not inputs:
        raise ValueError("there is nothing to denoise; name a file or a folder")
    if len(inputs) == 1 and inputs[0].is_file() and not output.is_dir():
        format_for(output)
        return [(inputs[0], output)]
    found = [(source, path) for source in inputs for path in expand(source)]
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file, and these inputs need a folder; choose one with -o")
    pairs: dict[Path, tuple[Path, Path]] = {}
    for source, path in found:
        # Results of an earlier run, in an output folder within the input folder, are no input.
        nested = source.resolve() in output.resolve().parents
        if not (nested and output.resolve() in path.resolve().parents):
            name = path.relative_to(source) if source.is_dir() else path.name
            pairs.setdefault(path.absolute(), (path, output / name))

    owners = {_identity(path): path for path, _ in pairs.values()}
    writers: dict[str, Path] = {}
    for path, target in pairs.values():
        for written in (target, comparison_path(target))[: 1 + compare]:
            other = writers.setdefault(_identity(written), path)
            if other != path:
                raise ValueError(f"{other} and {path} would both go to {written}; run them apart")
            if _identity(written) in owners and _identity(written) != _identity(path):
                raise ValueError(f"{written} is an input and would be replaced; choose another -o")
    return list(pairs.values())


def comparison_path(target: Path) -> Path:
    return target.with_name(target.name + ".compare.png")


def _identity(path: Path) -> str:
    """Equal for names that some file systems take for one file."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()

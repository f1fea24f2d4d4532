"""Which files of a folder belong to a split, and which noisy file goes with a clean one."""

from pathlib import Path

from jaxshrink.formats import search_folder


def split_root(folder: Path) -> Path | None:
    for inner in ("", "images", "data/images", "BSDS500/data/images", "BSR/BSDS500/data/images"):
        if all((folder / inner / split).is_dir() for split in ("train", "test")):
            return folder / inner
    return None


def files_of(folder: Path, split: str | None) -> list[Path]:
    """A split's files. Of a folder that holds `clean` and `noisy`, only the clean ones."""
    if not folder.exists():
        raise FileNotFoundError(
            f"there is no folder {folder}; give a folder, 'embedded' or tfds:NAME"
        )

    def clean_files(part: Path) -> list[Path]:
        return [file for file in _all_files(part) if not _side(file, folder, "noisy")]

    root = split_root(folder)
    if split is None or root is None:
        files = clean_files(root or folder)
        return [
            f for i, f in enumerate(files) if split is None or (i % 4 == 1) != (split == "train")
        ]
    if (root / "val").is_dir() and root.name == "images":
        # BSDS500, in which Roth and Black's 68 test images are part of the validation folder.
        if split == "train":
            return _all_files(root / "train") + _all_files(root / "test")
        return [f for f in _all_files(root / "val") if _in_bsd68(f.stem) == (split == "test")]
    is_val = split == "validation" and (root / "val").is_dir()
    return clean_files(root / ("val" if is_val else split))


def captures_of(files: list[Path], folder: Path, noisy: Path | None) -> list[Path] | None:
    """For each clean file, the noisy one with the same name but for its extension.

    They are in the folder `noisy`, or else beside each folder `clean`. None if there is neither.
    """
    if noisy is not None and not noisy.exists():
        raise FileNotFoundError(f"there is no folder {noisy}; give that of the noisy images")
    if noisy is not None and noisy.is_file() and folder.is_file():
        return [noisy]
    sides = [folder if noisy else _side(file, folder, "clean") for file in files]
    if not any(sides):
        return None
    by_name: dict[Path, dict[Path, list[Path]]] = {}
    captures = []
    for file, side in zip(files, sides, strict=True):
        if side is None:
            raise ValueError(f"{file} is outside the folders clean and noisy; move it")
        other = noisy or side.with_name("noisy")
        if other not in by_name:
            by_name[other] = {}
            for capture in _all_files(other):
                by_name[other].setdefault(_name(capture, other), []).append(capture)
        found = by_name[other].get(name := _name(file, side), [])
        if len(found) != 1:
            raise ValueError(
                f"{file} needs one noisy image named {other / name}.*, but there are "
                f"{len(found)}; give the two files of a pair one name"
            )
        captures += found
    return captures


def _all_files(source: Path) -> list[Path]:
    return search_folder(source)[0] if source.is_dir() else [source]


def _name(file: Path, source: Path) -> Path:
    relative = Path(file.name) if file == source else file.relative_to(source)
    return relative.with_name(relative.name.removesuffix(".gz")).with_suffix("")


def _side(file: Path, source: Path, name: str) -> Path | None:
    """The folder `name` around a file, if it is within `source` and one of a pair."""
    for folder in file.parents:
        if folder.name == name and source in folder.parents:
            is_pair = all(folder.with_name(side).is_dir() for side in ("clean", "noisy"))
            return folder if is_pair else None
    return None


def _in_bsd68(name: str) -> bool:
    return name <= "351093" and name != "156065"

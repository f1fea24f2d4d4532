"""A sweep's folder, which is also its checkpoint. docs/sweeps.md specifies it."""

import contextlib
import csv
import importlib.metadata
import io
import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import jaxshrink
from jaxshrink import storage
from jaxshrink._checks import warn
from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._methods import Model
from jaxshrink.evaluation._result import SweepResult
from jaxshrink.evaluation._scores import METRICS, Scores, means
from jaxshrink.fitting import FitResult

VERSION = 2
COLUMNS = ("method", "sigma", *METRICS)
STAGES = ("fit", "score", "call")
_SCORES, _SCORES_VERSION = "scores.safetensors", 1


class Folder:
    """The fits and scores so far. Every process reads them, and only the first one writes.

    Without a path they are only kept in memory.
    """

    def __init__(self, path: Path | None, run: dict[str, Any]) -> None:
        self.path, self.run = path or Path(), run
        self.writes = path is not None and jax.process_index() == 0
        self._scores: dict[str, Scores] = {}

    @classmethod
    def new(cls, path: Path | None, settings: dict[str, Any], notes: Any) -> "Folder":
        libraries = ("jax", "jaxopt", "optax", "numpy")
        run = {
            "format": "jaxshrink-sweep",
            "version": VERSION,
            "settings": json.loads(json.dumps(settings)),
            "notes": notes,
            "versions": {"python": platform.python_version(), "jaxshrink": jaxshrink.__version__}
            | {name: importlib.metadata.version(name) for name in libraries},
            "devices": [device.device_kind for device in jax.devices()],
            "fits": {},
            "results": [],
            "seconds": {},
        }
        return cls(path, run)

    @classmethod
    def read(cls, path: Path) -> "Folder":
        file = path / "run.json"
        if not file.is_file():
            raise FileNotFoundError(f"there is no file {file}; give a folder that a sweep wrote")
        try:
            run = json.loads(file.read_bytes())
            if run["format"] != "jaxshrink-sweep":
                raise KeyError("format")
            version = run["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{file} is damaged or not a sweep's; choose another folder"
            ) from error
        storage.check_version(file, version, VERSION)
        if not {"settings", "fits", "results"} <= run.keys():
            raise ValueError(f"{file} is damaged; choose another folder")
        if version == 1:
            run["settings"] |= {"repeats": 1, "spatial_dims": 2}
            run["seconds"] = {}
        folder = cls(path, run)
        if (path / _SCORES).exists():
            folder._scores = storage.read_archive(path / _SCORES, "scores", _SCORES_VERSION)[1]
        return folder

    @classmethod
    def open(
        cls, path: Path, settings: dict[str, Any], models: dict[str, Model], notes: Any
    ) -> "Folder":
        """A new folder, or one that was begun with the same settings and starting models."""
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file; choose a folder for the results")
        starts = [
            storage.start_identity(m) if isinstance(m, Denoiser) else None for m in models.values()
        ]
        # Listed first, as another process may be writing run.json just now.
        present = [p.name for p in path.glob("*") if not p.name.endswith(storage.PARTIAL)]
        if "run.json" in present:
            folder = cls.read(path)
            folder._check(json.loads(json.dumps(settings)), models, starts)
        elif any(not name.startswith(".") for name in present):
            raise ValueError(f"{path} holds files that are not a sweep's; choose an empty folder")
        else:
            folder = cls.new(path, settings, notes)
        folder.run["version"] = VERSION
        folder.run["settings"]["denoisers"] = starts
        _agree(len(folder.run["fits"]) + len(folder.run["results"]) + len(folder._scores))
        if "run.json" not in present:
            folder.flush()
        return folder

    def _check(self, settings: dict[str, Any], models: dict[str, Model], starts: list[Any]) -> None:
        stored = self.run["settings"]
        if changed := [name for name in settings if stored.get(name) != settings[name]]:
            self.refuse(", ".join(changed))
        for name, old, new in zip(models, stored["denoisers"], starts, strict=True):
            model = models[name]
            if self.run["version"] == 1:
                same = isinstance(model, Denoiser) and old == storage.fingerprint(model)
            else:
                same = storage.same_start(old, new) if old and new else old == new
            if not same:
                self.refuse(f"denoisers: {name!r} has other parameters or another structure")

    def refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"{self.path} holds a sweep with other settings ({what}); choose another folder, or "
            "repeat the settings in its run.json to resume it"
        )

    def _stem(self, name: str, sigma: float | None) -> str:
        number = self.run["settings"]["methods"].index(name)
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[-40:]
        suffix = "" if sigma is None else f"-sigma{sigma!r}".removesuffix(".0")
        return f"{number}-{plain}{suffix}"

    def denoiser_path(self, name: str, sigma: float | None) -> Path:
        return self.path / "denoisers" / f"{self._stem(name, sigma)}.safetensors"

    def fit(self, name: str, sigma: float | None) -> dict[str, Any] | None:
        """The record of a finished fit. σ is None for one that serves all levels."""
        return self.run["fits"].get(self.denoiser_path(name, sigma).name)

    def fitted(self, name: str, sigma: float | None, start: Denoiser) -> Denoiser:
        return storage.read_parameters(self.denoiser_path(name, sigma), like=start)

    def add_fit(self, name: str, sigma: float | None, result: FitResult, first_score: Any) -> None:
        path = self.denoiser_path(name, sigma)
        record = {"converged": result.converged, "message": result.message, "witness": first_score}
        self.run["fits"][path.name] = record
        if self.writes:
            storage.save(result.denoiser, path)
        self.flush()

    def row(self, name: str, sigma: float) -> dict[str, Any] | None:
        rows = self.run["results"]
        return next((r for r in rows if (r["method"], r["sigma"]) == (name, sigma)), None)

    def scores(self, name: str, sigma: float) -> Scores | None:
        """None also for a row of version 1, which kept only means."""
        return self._scores.get(self._stem(name, sigma))

    def add_scores(self, name: str, sigma: float, scores: Scores) -> None:
        self._scores[self._stem(name, sigma)] = scores
        if not self.row(name, sigma):
            self.run["results"].append({"method": name, "sigma": sigma} | means(scores))
        if self.writes:
            storage.write_archive(self.path / _SCORES, "scores", _SCORES_VERSION, {}, self._scores)
        self.flush()

    def add_seconds(self, name: str, stage: str, seconds: float) -> None:
        times = self.run["seconds"].setdefault(name, {})
        times[stage] = times.get(stage, 0.0) + seconds

    def flush(self) -> None:
        if self.writes:
            storage.write_whole(self.path / "run.json", json.dumps(self.run, indent=1))
            rows = ([row[column] for column in COLUMNS] for row in self.run["results"])
            self.export("results.csv", _csv(COLUMNS, rows))

    def export(self, name: str, content: str | bytes) -> None:
        """Write a file that is never read again. On Windows, a spreadsheet may have locked it."""
        try:
            storage.write_whole(self.path / name, content)
        except PermissionError:
            warn(
                f"{self.path / name} is locked, and was not updated; no score is lost, so close "
                "it and run the same sweep again"
            )

    def write_details(self, image_names: Sequence[str]) -> None:
        """Each image's scores, and each method's time."""
        rows = (
            [row["method"], row["sigma"], index, image_names[index], repeat, *scores.tolist()]
            for row in self.run["results"]
            for index, draws in enumerate(self._scores[self._stem(row["method"], row["sigma"])])
            for repeat, scores in enumerate(draws)
        )
        columns = ("method", "sigma", "image", "name", "repeat", *METRICS)
        self.export("scores.csv", _csv(columns, rows))
        times = ([name, *map(found.get, STAGES)] for name, found in self.run["seconds"].items())
        self.export("times.csv", _csv(["method", *(f"{s}_seconds" for s in STAGES)], times))

    def result(self, denoisers: dict[str, dict[float, Any]]) -> SweepResult:
        settings = self.run["settings"]
        names, sigmas = settings["methods"], tuple(settings["sigmas"])
        scores: dict[str, Any] = {name: [self.scores(name, s) for s in sigmas] for name in names}
        complete = all(found is not None for by_sigma in scores.values() for found in by_sigma)
        fits = {(name, sigma): self.fit(name, sigma) for name in names for sigma in (None, *sigmas)}
        return SweepResult(
            sigmas=sigmas,
            rows=tuple(self.run["results"]),
            denoisers=denoisers,
            unconverged=tuple(at for at, fit in fits.items() if fit and not fit["converged"]),
            data_range=settings["data_range"],
            baseline=self.run.get("baseline"),
            seconds=self.run["seconds"],
            _scores={name: np.stack(found) for name, found in scores.items() if complete},
        )


def load_sweep(folder: str | os.PathLike[str]) -> SweepResult:
    """Read a finished sweep back, without its images or its code.

    `denoisers` then holds the fitted ones that need no code of yours. Open the others with
    `load(path, rule=...)` from the folder's `denoisers`.
    """
    found = Folder.read(Path(folder))
    settings = found.run["settings"]
    done, total = len(found.run["results"]), len(settings["methods"]) * len(settings["sigmas"])
    if done < total:
        raise ValueError(
            f"{folder} holds {done} of its {total} results; run the same sweep again to finish it"
        )
    denoisers: dict[str, dict[float, Any]] = {name: {} for name in settings["methods"]}
    for name, by_sigma in denoisers.items():
        for sigma in settings["sigmas"]:
            fitted_at = sigma if settings["fit"][name] == "each" else None
            if found.fit(name, fitted_at):
                with contextlib.suppress(storage.MissingCode):
                    path = found.denoiser_path(name, fitted_at)
                    by_sigma[sigma] = storage.read_denoiser(path, {})
    return found.result(denoisers)


def _agree(finished: int) -> None:
    """Processes that resumed at different points would wait for each other for ever."""
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        if np.ptp(process_allgather(np.int32(finished))):
            raise ValueError("the processes see different results; put `out` on a shared disk")


def _csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    table = io.StringIO()
    csv.writer(table).writerow(columns)
    csv.writer(table).writerows(map(_as_text, row) for row in rows)
    return table.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if isinstance(cell, str) and re.match(r"\s*[-=+@']|[\t\r\n]", cell) else cell

"""A sweep's folder, which is also its checkpoint. docs/formats.md specifies it."""

import csv
import importlib.metadata
import io
import json
import platform
import re
from pathlib import Path
from typing import Any

import jax

import jaxshrink
from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._scores import METRICS
from jaxshrink.io import PARTIAL, check_version, read_denoiser, save, write_text

VERSION = 1
COLUMNS = ("method", "sigma", *METRICS)


class Folder:
    """Every process reads it; only the first one writes."""

    def __init__(self, path: Path, settings: dict[str, Any], notes: Any) -> None:
        self.path, self.writes = path, jax.process_index() == 0
        settings = json.loads(json.dumps(settings))
        self.run: dict[str, Any] = {
            "format": "jaxshrink-sweep",
            "version": VERSION,
            "settings": settings,
            "notes": notes,
            "versions": {"python": platform.python_version(), "jaxshrink": jaxshrink.__version__}
            | {
                name: importlib.metadata.version(name)
                for name in ("jax", "jaxopt", "optax", "numpy")
            },
            "devices": [device.device_kind for device in jax.devices()],
            "fits": {},
            "results": [],
        }
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file; choose a folder for the results")
        # Listed first, as another process may be writing run.json just now.
        present = [p.name for p in path.glob("*") if not p.name.endswith(PARTIAL)]
        if "run.json" in present:
            self.run = self._resume(settings)
        elif any(not name.startswith(".") for name in present):
            raise ValueError(f"{path} holds files that are not a sweep's; choose an empty folder")

    def _resume(self, settings: dict[str, Any]) -> dict[str, Any]:
        file = self.path / "run.json"
        try:
            run = json.loads(file.read_bytes())
            if run["format"] != "jaxshrink-sweep":
                raise KeyError("format")
            version = run["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{file} is damaged or not a sweep's; choose another folder"
            ) from error
        check_version(file, version, VERSION)
        if not {"settings", "fits", "results"} <= run.keys():
            raise ValueError(f"{file} is damaged; choose another folder")
        if changed := [name for name in settings if run["settings"].get(name) != settings[name]]:
            raise ValueError(
                f"{self.path} holds a sweep with other settings ({', '.join(changed)}); choose "
                "another folder, or repeat the settings in its run.json to resume it"
            )
        return run

    def _denoiser_path(self, name: str, sigma: float | None) -> Path:
        number = self.run["settings"]["methods"].index(name)
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[-40:]
        level = "" if sigma is None else f"-sigma{sigma!r}".removesuffix(".0")
        return self.path / "denoisers" / f"{number}-{plain}{level}.safetensors"

    def fitted(
        self, name: str, sigma: float | None, start: Denoiser
    ) -> tuple[Denoiser, bool] | None:
        """A finished fit and whether it converged. `start` lends a composed denoiser's code."""
        path = self._denoiser_path(name, sigma)
        if (record := self.run["fits"].get(path.name)) is None:
            return None
        code = {k: v for k, v in vars(start).items() if k in ("rule", "transform")}
        code |= dict(vars(start).get("static_options", ()))
        return read_denoiser(path, code), record["converged"]

    def add_fit(self, name: str, sigma: float | None, result: Any) -> None:
        path = self._denoiser_path(name, sigma)
        self.run["fits"][path.name] = {"converged": result.converged, "message": result.message}
        if self.writes:
            save(result.denoiser, path)
        self.flush()

    def score(self, name: str, sigma: float) -> dict[str, Any] | None:
        return next(
            (r for r in self.run["results"] if (r["method"], r["sigma"]) == (name, sigma)), None
        )

    def add_score(self, row: dict[str, Any]) -> None:
        self.run["results"].append(row)
        self.flush()

    def flush(self) -> None:
        if not self.writes:
            return
        write_text(self.path / "run.json", json.dumps(self.run, indent=1))
        table = io.StringIO()
        writer = csv.DictWriter(table, COLUMNS)
        writer.writeheader()
        writer.writerows(row | {"method": _as_text(row["method"])} for row in self.run["results"])
        write_text(self.path / "results.csv", table.getvalue())


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + name if re.match(r"\s*[-=+@']|[\t\r\n]", name) else name

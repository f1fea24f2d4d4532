"""Running an experiment from its command line, and reading what it wrote."""

import importlib
import pkgutil

import numpy as np
import tyro
from PIL import Image

import experiments

NAMES = [m.name for m in pkgutil.iter_modules(experiments.__path__) if m.name[0] != "_"]


def module(name):
    return importlib.import_module(f"experiments.{name}")


def run(name, out, *args):
    tyro.cli(module(name).run, args=[*map(str, args), "--out", str(out)])


def table(path):
    """A Markdown table's rows, as dicts by column. Cells that are numbers become floats."""

    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    header, _, *rows = (line[2:-2].split(" | ") for line in path.read_text("utf-8").splitlines())
    return [dict(zip(header, map(value, row), strict=True)) for row in rows]


def by_name(path):
    """The rows of a table, by their first cell."""
    return {next(iter(row.values())): row for row in table(path)}


def assert_drawn(folder, *names):
    for name in names:
        pixels = np.asarray(Image.open(folder / f"{name}.png").convert("L"))
        assert min(pixels.shape) > 200, name
        assert 0.01 < np.mean(pixels < 250) < 0.99, name

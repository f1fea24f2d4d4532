"""The rules of docs/development.md: who may import what, and who may know of what."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxshrink as js
from jaxshrink.denoisers import KINDS

ROOT = Path(js.__file__).parent.parent
ORDER = [
    "transforms",
    "rules",
    "noise",
    "runtime",
    "denoisers",
    "formats",
    "data",
    "storage",
    "pretrained",
    "decision",
    "fitting",
    "evaluation",
    "bridges",
    "api",
    "operators",
    "inverse",
    "nn",
    "torch",
    "cli",
]


def sources(top):
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): (
            path.read_text("utf-8")
        )
        for path in (ROOT / top).rglob("*.py")
    }


LIBRARY, EXPERIMENTS = sources("jaxshrink"), sources("experiments")


def imported(text):
    """The library's modules that a file imports, at any depth in its text."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names if name.name in LIBRARY)
        elif isinstance(node, ast.ImportFrom) and node.module in LIBRARY:
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in LIBRARY else node.module


def names_in(text):
    """The identifiers and the whole strings of a file's code."""
    nodes = ast.walk(ast.parse(text))
    found = (getattr(n, part, None) for n in nodes for part in ("id", "attr", "name", "value"))
    return {name for name in found if isinstance(name, str)}


def package(module):
    return [*module.split("."), None][1]


def test_every_package_has_its_place_in_the_order():
    assert {p for p in map(package, LIBRARY) if p and not p.startswith("_")} == set(ORDER)


@pytest.mark.parametrize("module", sorted(m for m in LIBRARY if package(m) in ORDER))
def test_a_package_imports_only_what_those_above_it_offer(module):
    for other in imported(LIBRARY[module]):
        if package(other) in ORDER and package(other) != package(module):
            assert ORDER.index(package(other)) < ORDER.index(package(module)), other
            assert other == f"jaxshrink.{package(other)}"


@pytest.mark.parametrize("module", sorted(EXPERIMENTS))
def test_an_experiment_uses_no_private_name(module):
    text = EXPERIMENTS[module]
    assert [other for other in imported(text) if "._" in other] == []
    # Its own objects' attributes and a named tuple's `_replace` are not the library's.
    used = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Attribute)]
    private = {n.attr for n in used if n.attr[0] == "_" and ast.unparse(n.value) != "self"}
    assert {name for name in private if not name.endswith("__")} <= {"_replace"}


def test_there_are_no_import_circles():
    # The top package resolves its names on first use, and so imports nothing itself.
    graph = {m: set(imported(text)) - {m} for m, text in LIBRARY.items() if m != "jaxshrink"}
    graphlib.TopologicalSorter(graph).prepare()  # This raises CycleError.
    assert "jaxshrink.runtime._denoise" in graph["jaxshrink.runtime"]


def test_the_engine_names_no_transform():
    transforms = set(js.transforms.__all__) - {"Transform", "Coefficients"}
    engine = [f"jaxshrink.denoisers.{name}" for name in ("_base", "_level", "_shrinkage")]
    for module in engine + [m for m in LIBRARY if package(m) == "runtime"]:
        assert not transforms & names_in(LIBRARY[module]), module
    assert transforms & names_in(LIBRARY["jaxshrink.denoisers._haar"])


def test_the_runtime_names_no_method():
    methods = {*KINDS, *(kind.__name__ for kind in KINDS.values())} - {
        "slice"
    }  # Python has one too.
    runtime = [m for m in LIBRARY if package(m) == "runtime"]
    assert {m: methods & names_in(LIBRARY[m]) for m in runtime} == {m: set() for m in runtime}
    assert {"tv", "TotalVariation"} <= methods & names_in(LIBRARY["jaxshrink.denoisers._tv"])


def test_denoising_loads_little_besides_jax(python):
    script = (
        "import sys, jaxshrink as js; js.denoise([[1, 2]], 1, method='soft'); print(*sys.modules)"
    )
    heavy = {"flax", "optax", "jaxopt", "matplotlib", "PIL", "pywt", "skimage", "tyro", "rich"}
    loaded = set(python("-c", script).stdout.split())
    assert "jax" in loaded
    assert not heavy & loaded


def test_every_public_name_resolves():
    assert [getattr(js, name).__name__.rpartition(".")[2] for name in js.__all__] == js.__all__

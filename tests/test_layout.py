import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxshrink as js

ROOT = Path(js.__file__).parent
ORDER = [
    "transforms",
    "rules",
    "noise",
    "runtime",
    "denoisers",
    "io",
    "pretrained",
    "fitting",
    "evaluation",
    "api",
    "nn",
    "cli",
]
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text("utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imported(module):
    """The library's modules that one imports, at any depth in its text."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names if name.name in SOURCES)
        elif isinstance(node, ast.ImportFrom) and node.module in SOURCES:
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in SOURCES else node.module


def package(module):
    return [*module.split("."), None][1]


@pytest.mark.parametrize("module", sorted(m for m in SOURCES if package(m) in ORDER))
def test_a_package_imports_only_what_those_above_it_offer(module):
    for other in imported(module):
        if package(other) in ORDER and package(other) != package(module):
            assert ORDER.index(package(other)) < ORDER.index(package(module)), other
            assert other == f"jaxshrink.{package(other)}"


def test_there_are_no_import_circles():
    # The top package resolves its names on first use, and so imports nothing itself.
    graph = {module: set(imported(module)) for module in SOURCES if module != "jaxshrink"}
    assert list(graphlib.TopologicalSorter(graph).static_order())


def test_the_engine_names_no_transform_and_the_runtime_no_method():
    concrete = set(js.transforms.__all__) - {"Transform", "Coefficients"}
    engine = [m for m in SOURCES if re.search(r"runtime|denoisers\._(shrinkage|level|base)", m)]
    assert len(engine) > 3
    for module in engine:
        assert not concrete & set(re.findall(r"\w+", SOURCES[module])), module


@pytest.mark.parametrize(
    ("pattern", "home"), [("import jaxopt", "fitting._jaxopt"), ("__version_info__", "_compat")]
)
def test_a_dependencys_quirks_are_in_one_file(pattern, home):
    assert [m for m, text in SOURCES.items() if pattern in text] == [f"jaxshrink.{home}"]


def test_denoising_loads_little_besides_jax(python):
    script = (
        "import sys, jaxshrink as js; js.denoise([[1, 2]], 1, method='soft'); print(*sys.modules)"
    )
    heavy = {"flax", "optax", "jaxopt", "matplotlib", "PIL", "pywt", "skimage", "tyro", "rich"}
    assert not heavy & set(python("-c", script).stdout.split())


def test_every_public_name_resolves():
    assert all(getattr(js, name) for name in js.__all__)

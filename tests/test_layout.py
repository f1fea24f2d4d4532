import re
from pathlib import Path

import jaxshrink as js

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
SOURCES = {path: path.read_text("utf-8") for path in Path(js.__file__).parent.rglob("*.py")}


def test_imports_run_one_way():
    for path, text in SOURCES.items():
        home = path.relative_to(Path(js.__file__).parent).parts[0].removesuffix(".py")
        if home in ORDER:
            imported = re.findall(r"^\s*from jaxshrink(?:\.| import )(\w+)", text, re.MULTILINE)
            assert not set(imported) & set(ORDER[ORDER.index(home) + 1 :]), path


def test_jaxopt_is_imported_in_one_file():
    assert [p.name for p, text in SOURCES.items() if re.search(r"import jaxopt", text)] == [
        "_jaxopt.py"
    ]


def test_denoising_loads_little_besides_jax(python):
    script = (
        "import sys, jaxshrink as js; js.denoise([[1, 2]], 1, method='soft'); print(*sys.modules)"
    )
    heavy = {"flax", "optax", "jaxopt", "matplotlib", "PIL", "pywt", "skimage", "tyro", "rich"}
    assert not heavy & set(python("-c", script).stdout.split())


def test_every_public_name_resolves():
    assert all(getattr(js, name) for name in js.__all__)

"""The manual's examples run, and the manual names what there is."""

import dataclasses
import re
import shlex
from pathlib import Path

import pytest
import tyro

import jaxshrink as js
from jaxshrink import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = {
    c.__name__.lower(): c for c in (cli.Denoise, cli.Estimate, cli.Fit, cli.Sweep, cli.Methods)
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the fit did not converge")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["js"] is js


def test_command_examples_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("jaxshrink ")]
    assert commands
    for _, name, *args in commands:
        tyro.cli(COMMANDS[name], args=args)  # An unknown flag or a bad value exits.
    with pytest.raises(SystemExit):
        tyro.cli(COMMANDS[name], args=[*args, "--no-such-flag"])


def test_the_references_are_complete():
    def text(*names):
        return "".join((ROOT / f"docs/{name}.md").read_text("utf-8") for name in names)

    api, methods = text("api", "noise"), text("methods")
    commands = text("commands", "files", "fitting", "sweeps")
    public = [*js.__all__, *js.rules.__all__, *js.transforms.__all__, *js.noise.__all__]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", api)] == []
    assert [name for name in js.methods() if f"`{name}`" not in methods] == []
    flags = {f.name.replace("_", "-") for c in COMMANDS.values() for f in dataclasses.fields(c)}
    assert {flag for flag in flags if f"--{flag}" not in commands} == {"inputs", "images"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    targets = [(page.parent / name if name else page, anchor) for name, anchor in links]
    assert [path for path, _ in targets if not path.exists()] == []
    assert [(p.name, anchor) for p, anchor in targets if anchor and anchor not in anchors(p)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

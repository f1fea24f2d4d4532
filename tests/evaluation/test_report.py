"""The report and the terminal's tables, with awkward names and with files that are open."""

import os
from pathlib import Path

import numpy as np
import pytest

import jaxshrink as js
from jaxshrink._figures import png
from jaxshrink.cli._sweep import _print_by_sigma
from jaxshrink.evaluation import _figures
from jaxshrink.evaluation._scores import Interval
from jaxshrink.evaluation._tables import Table

SAME_END = [f"{run}/checkpoints/best/denoiser.safetensors" for run in ("adam", "soap")]
SAME_START_AND_END = [f"results/a-long-name/run-{k}/checkpoints/denoiser.safetensors" for k in "12"]


@pytest.mark.parametrize("names", [SAME_END, SAME_START_AND_END, ["a\udc80", "a\udc81"]])
def test_similar_names_keep_their_own_labels_and_panels(names):
    curves = _figures.curves([1, 2], dict.fromkeys(names, lambda metric: np.ones(2)))
    labels = {text.get_text() for text in curves.legends[0].get_texts()}
    assert len(labels) == 2
    assert max(len(line) for label in labels for line in label.splitlines()) <= 28
    parameters = _figures.parameters([1, 2], {name: {"t": np.ones((2, 1))} for name in names})
    assert {ax.get_title() for ax in parameters.axes} == labels


@pytest.mark.filterwarnings("error:Glyph")
def test_a_figure_draws_or_spells_out_every_character():
    names = ["Şendur λ₁", "Вейвлет", "小波", "\U000e0fff"]
    figure = _figures.curves([1, 2], dict.fromkeys(names, lambda metric: np.ones(2)))
    png(figure)
    *plain, chinese, unassigned = (text.get_text() for text in figure.legends[0].get_texts())
    assert (plain, unassigned) == (names[:2], r"\U000e0fff")
    assert chinese in ("小波", r"\u5c0f\u6ce2")  # That depends on the installed fonts.


def test_latex_gets_commands_for_greek_and_keeps_accents():
    [row] = Table(["λ₁ ≤ Δθ", "Mra\u0301zek"], []).latex().splitlines()[2:3]
    assert row == r"$\lambda$$_1$ $\le$ $\Delta$$\theta$ & Mrázek \\"


def test_the_difference_panels_share_their_y_axis():
    gains = {name: Interval(*np.full((3, 2), gain)) for name, gain in {"a": 0.1, "b": -4}.items()}
    first, second = _figures.differences([1, 2], gains, ["base", "a", "b"], "base").axes
    assert first.get_ylim() == second.get_ylim()
    assert first.get_ylim()[0] < -4 < 0.1 < first.get_ylim()[1]


@pytest.mark.parametrize(("methods", "tables"), [(4, 1), (9, 3)])
def test_the_gain_table_fits_100_columns(methods, tables, capsys):
    cells = ["+1.25 (+0.75, +1.75)"] * 2
    _print_by_sigma((10, 12.5), {f"method-{k}": cells for k in range(methods)})
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 100
    assert (output.count("sigma"), output.count(cells[0])) == (tables, 2 * methods)


@pytest.mark.slow
def test_open_files_cost_a_sweep_nothing(key, tmp_path, monkeypatch):
    def sweep():
        methods, signals = {"half": lambda noisy, sigma: noisy / 2}, [np.arange(16.0)] * 2
        return js.sweep(methods, signals, [1, 2], key=key, data_range=16, out=tmp_path)

    def replace_unless_open(source, target):
        if Path(target).suffix not in (".json", ".safetensors"):
            raise PermissionError(13, "Access is denied")  # as on Windows
        replace(source, target)

    replace = os.replace
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="is locked") as warned:
        patch.setattr(os, "replace", replace_unless_open)
        result = sweep()
    assert any("results.csv" in str(warning.message) for warning in warned)
    assert js.load_sweep(tmp_path).rows == result.rows
    assert sweep().rows == result.rows
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 3
    assert (tmp_path / "report.html").exists()

"""A folder never passes off the results of other code as this code's."""

import functools
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxshrink as js
from jaxshrink.evaluation import _runner
from tests.released import freeze

SIGNALS = list(np.random.default_rng(0).normal(size=(5, 32)).cumsum(1))
HAAR = js.transforms.Haar(levels=1, spatial_dims=1)
RELEASED = Path(freeze.__file__).parent / "93a3a1f" / "sweep"
FACTOR = 0.5


def with_global(w):
    return FACTOR * w


def times(w, gain=1.0, *, factor):
    return factor * gain * w


class Subclass(js.Shrinkage):
    def transform_for(self, dims):
        return HAAR

    def shrink_level(self, level):
        return FACTOR * level.details


KINDS = {
    "closure": lambda k: js.compose(lambda w: k * w, transform=HAAR),
    "partial": lambda k: js.compose(functools.partial(times, factor=k), transform=HAAR),
    "global": lambda k: js.compose(with_global, transform=HAAR),
    "subclass": lambda k: Subclass(),
    "function": lambda k: lambda noisy, sigma: k * noisy,
}


@pytest.fixture
def run(key):
    def sweep(method, out, sigmas=(1,), **options):
        return js.sweep({"m": method}, SIGNALS, sigmas, key=key, data_range=9, out=out, **options)

    return sweep


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("jaxshrink.evaluation._sweep.write_report", lambda *_: None)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_changed_code_is_refused_by_a_folder_and_rescored_without(kind, run, tmp_path, monkeypatch):
    first = run(KINDS[kind](0.5), tmp_path)
    assert run(KINDS[kind](0.5), tmp_path).rows == first.rows
    before = contents(tmp_path)
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 0.9)
    with pytest.raises(ValueError, match="'m' no longer gives its stored result"):
        run(KINDS[kind](0.9), tmp_path)
    assert contents(tmp_path) == before
    truth = run(KINDS["function" if kind == "function" else "closure"](0.9), None)
    assert run(KINDS[kind](0.9), None).curve("m") == pytest.approx(truth.curve("m"))


def test_a_new_spelling_and_another_machines_rounding_resume(run, tmp_path):
    def other_name(w, gain):
        return w * gain * 1.000001

    first = run(js.compose(lambda w, gain: gain * w, transform=HAAR, gain=0.5), tmp_path)
    second = run(js.compose(other_name, transform=HAAR, gain=0.5000001), tmp_path)
    assert second.rows == first.rows
    with pytest.raises(ValueError, match="'m' has other parameters"):
        run(js.compose(other_name, transform=HAAR, gain=0.6), tmp_path)


def test_resuming_tries_a_few_images_at_every_sigma(run, tmp_path):
    def method(noisy, sigma):
        calls.append(sigma)
        return gains[sigma] * noisy

    calls, gains = [], {1: 0.9, 2: 0.8}
    run(method, tmp_path, [1, 2], repeats=2)
    calls.clear()
    run(method, tmp_path, [1, 2], repeats=2)
    assert calls == [1, 1, 1, 2, 2, 2]
    with pytest.raises(ValueError, match=r"\(repeats\)"):
        run(method, tmp_path, [1, 2])
    gains[2] = 0.7
    with pytest.raises(ValueError, match="at σ = 2"):
        run(method, tmp_path, [1, 2], repeats=2)


@pytest.mark.slow
def test_a_fit_that_was_never_scored_is_checked_too(run, tmp_path, monkeypatch):
    def model(factor):
        return js.compose(functools.partial(times, factor=factor), transform=HAAR, gain=0.5)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(_runner.Runner, "_score", lambda *_: 1 / 0)
        run(model(1.0), tmp_path, train=SIGNALS)
    with pytest.raises(ValueError, match="no longer gives"):
        run(model(2.0), tmp_path, train=SIGNALS)


def test_unchanged_code_is_not_compiled_again(run, compilations):
    model = KINDS["closure"](0.3)
    run(model, None)
    assert [name for name in compilations if "scores" in name]
    compilations.clear()
    run(model, None, [2])
    assert not [name for name in compilations if "scores" in name]


def test_a_released_folder_with_stale_scores_is_refused(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "sweep")
    record = json.loads((folder / "run.json").read_text())
    record["results"][0]["mse"] *= 1.1
    (folder / "run.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="'soft' no longer gives"):
        freeze.sweep(folder)


def test_reading_folders_of_version_1():
    with pytest.raises(ValueError, match="3 of its 6 results"):
        js.load_sweep(RELEASED)
    old = js.load_sweep(Path(__file__).parent / "sweep-v1")
    assert f"{old.curve('soft')[0]:.2f}" in old._repr_html_()
    assert old.denoisers["soft"][10].levels == 1
    with pytest.raises(ValueError, match="only means"):
        old.per_image("soft")
    with pytest.raises(FileNotFoundError, match="that a sweep wrote"):
        js.load_sweep(RELEASED.parent)

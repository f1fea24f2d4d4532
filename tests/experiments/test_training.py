"""The commands that make the shipped parameter files, for a few steps, and their loop."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxshrink as js
from experiments._support.training import Recipe, train
from jaxshrink.pretrained import FOLDER
from jaxshrink.storage import read_archive
from tests.experiments.commands import module, run, table

pytestmark = pytest.mark.slow
RECIPE = Recipe(1, 4, 4, 1, steps=200, learning_rate=0.1)
CROPS = np.float32([-1, 0, 0, 3, 8])


def loss(model, crop):
    """Least, over several crops, where every bias is their mean."""
    return ((model.weights["read_bias"] - crop) ** 2).mean()


@pytest.fixture
def trained(key, tmp_path):
    start = js.load("cascade").reinitialised(key, stages=1, width=4, coarse_width=4)

    def fit(name, batch=lambda step: CROPS, notes=None):
        model, _ = train(start, RECIPE, loss, batch, lambda _: {}, tmp_path / name, notes or {})
        return model.weights["read_bias"]

    return fit


def test_every_crop_counts_alike_and_a_broken_run_resumes(trained):
    whole = trained("whole")
    np.testing.assert_allclose(whole, CROPS.mean(), atol=0.05)

    def breaking(step):
        if step == 150:
            raise KeyboardInterrupt
        return CROPS

    with pytest.raises(KeyboardInterrupt):
        trained("broken", breaking)
    steps = []
    resumed = trained("broken", lambda step: steps.append(step) or CROPS)
    assert steps == list(range(100, 200))
    np.testing.assert_array_equal(resumed, whole)
    with pytest.raises(ValueError, match="another recipe; delete it"):
        trained("broken", notes={"training": "other images"})


def notes(path):
    return read_archive(path, "denoiser", 1)[0]["notes"]


def shrink_recipe(monkeypatch, recipes, name, stages):
    tiny = dataclasses.replace(recipes[name], width=4, coarse_width=4, stages=stages, steps=2)
    monkeypatch.setitem(recipes, name, tiny)


def assert_trained(path, like):
    """The file holds a working model of the shipped one's class, whose biases have left 0."""
    model = js.load(path)
    assert (type(model), model.width) == (type(like), 4)
    assert any(weight.any() for name, weight in model.weights.items() if name.endswith("bias"))


def test_fit_catalogue(data, tmp_path):
    run("fit_catalogue", tmp_path, "--data", data, "--methods", "soft")
    written = tmp_path / "soft.safetensors"
    np.testing.assert_allclose(js.load(written).threshold, js.load("soft").threshold, rtol=0.3)
    assert notes(written)["command"].endswith("fit_catalogue --methods soft")


def test_cascade(data, tmp_path, monkeypatch):
    shrink_recipe(monkeypatch, module("train_cascade").RECIPES, "cascade", 1)
    run("train_cascade", tmp_path, "--data", data, "--models", "cascade", "--checkpoints", tmp_path)
    assert_trained(tmp_path / "cascade.safetensors", js.load("cascade"))
    assert "4 images" in notes(tmp_path / "cascade.safetensors")["training"]


def test_cascade_ablation(data, tmp_path, monkeypatch):
    monkeypatch.setattr(module("cascade_ablation"), "WITHOUT", {"nothing": (), "up": ("up",)})
    run("cascade_ablation", tmp_path, "--data", data, "--steps", 3, "--stages", 1)
    *trained, start = (row["validation PSNR at σ = 25"] for row in table(tmp_path / "ablation.md"))
    assert trained == pytest.approx([start] * 2, abs=1)
    assert start > 25


def test_deep_cascade_goes_on_from_round_to_round(data, tmp_path, monkeypatch):
    rounds, name = module("train_deep_cascade").ROUNDS, "cascade-deep"
    for number in (1, 2):
        shrink_recipe(monkeypatch, rounds[number].recipes, name, 3)
        monkeypatch.setitem(rounds, number, rounds[number]._replace(batch=2, side=32))
    options = ["--data", data, "--models", name, "--checkpoints", tmp_path, "--rounds", 1, 2]
    run("train_deep_cascade", tmp_path, *options)
    assert_trained(tmp_path / f"{name}.safetensors", js.load(name))
    written = notes(tmp_path / f"{name}.safetensors")
    assert written["recipe"]["learning_rate"] == rounds[2].recipes[name].learning_rate
    assert written["validation"]["PSNR at sigma 25"] > 25


def test_aware_cascade(data, tmp_path, monkeypatch):
    command, name = module("train_aware_cascade"), "cascade-aware"
    shrink_recipe(monkeypatch, command.RECIPES, name, 3)
    monkeypatch.setattr(command, "BATCH", 1)
    monkeypatch.setattr(command, "HELD_OUT", 2)
    run(
        "train_aware_cascade", tmp_path, "--data", data, "--models", name, "--checkpoints", tmp_path
    )
    assert_trained(tmp_path / f"{name}.safetensors", js.load(name))
    assert abs(notes(tmp_path / f"{name}.safetensors")["validation"]["dB over the start"]) < 3


def test_volume_cascade(data, tmp_path, monkeypatch):
    command, name = module("train_volume_cascade"), "cascade-volume"
    shrink_recipe(monkeypatch, command.RECIPES, name, 2)
    monkeypatch.setattr(command, "GROUP", 1)
    monkeypatch.setattr(command, "HELD_OUT", 1)
    run("train_volume_cascade", tmp_path, "--data", data, "--checkpoints", tmp_path)
    assert_trained(tmp_path / f"{name}.safetensors", js.load("cascade", spatial_dims=3))
    assert notes(tmp_path / f"{name}.safetensors")["validation"]["PSNR at sigma 25"] > 23


def test_noise_estimator(data, tmp_path, monkeypatch):
    monkeypatch.setattr(module("train_noise_reader"), "HELD_OUT", 2)
    options = ["--data", data, "--models", "grey", "--pictures", 4, "--steps", 2]
    run("train_noise_reader", tmp_path, *options)
    (header, ours), (_, shipped) = (
        read_archive(folder / "reader-grey.safetensors", "noise-reader", 1)
        for folder in (tmp_path, FOLDER)
    )
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, shipped)
    assert np.isfinite(header["notes"]["validation_errors"]).tolist() == [True] * 4

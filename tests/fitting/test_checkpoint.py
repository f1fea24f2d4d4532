"""Only a fit that computes the same thing continues a checkpoint."""

import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxshrink as js
from jaxshrink._compat import enable_x64
from jaxshrink.fitting._identity import agree, optimizer_identity
from jaxshrink.io import fingerprint, read_archive, write_archive
from tests.released import freeze

SIGNALS = [np.arange(32.0) ** 2 % 17]
HAAR = js.transforms.Haar(levels=1, spatial_dims=1)


def scaled(factor):
    # At the start the parameter is 0, so that the factor shows only after some steps.
    return js.compose(lambda w, less: w * (1 - factor * less), transform=HAAR, less=0.0)


@pytest.fixture
def train(key, tmp_path):
    def run(model=None, **changes):
        options = {"optimizer": optax.adam(0.05), "steps": 4, "batch_size": 1, "sigmas": 9}
        options |= {"key": key, "checkpoint": tmp_path / "state"} | changes
        return js.fit(scaled(1) if model is None else model, SIGNALS, **options)

    return run


def test_a_change_is_refused_and_a_new_spelling_is_not(train, tmp_path):
    def respelled(w, less):
        return w - less * w

    first, before = train(), (tmp_path / "state").read_bytes()
    for change, cause in [
        ({"optimizer": optax.adam(0.2)}, "optimizer"),
        ({"model": scaled(2)}, "rule or loss"),
        ({"model": scaled(1).replace(less=0.1)}, "start"),
        ({"loss": "l1"}, "loss"),
    ]:
        with pytest.raises(ValueError, match=f"another {cause};"):
            train(**change)
    assert (tmp_path / "state").read_bytes() == before
    steps = []
    again = train(scaled(1).replace(rule=respelled), progress=lambda *a: steps.append(a))
    assert (again.denoiser.less, steps) == (first.denoiser.less, [])


def test_another_loss_function_is_refused(train):
    train(loss=lambda a, b: abs(a - b))
    with pytest.raises(ValueError, match="another rule or loss"):
        train(loss=lambda a, b: abs(a - b) ** 1.5)


def test_optimisers_are_told_apart_by_what_they_do():
    def optimizers():
        late = optax.piecewise_constant_schedule(1e-3, {900: 0.1})
        return [
            optax.adam(1e-3),
            optax.adam(1.01e-3),
            optax.adam(1e-3, b1=0.8),
            optax.adam(1e-3, eps=1e-6),
            optax.adam(late),
            optax.adamw(1e-3, weight_decay=0.01),
            optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1e-3)),
            optax.masked(optax.adam(1e-3), [True, False]),
            optax.masked(optax.adam(1e-3), [False, True]),
            optax.sgd(1e-3),
            optax.sgd(-1e-3),
            optax.stateless(lambda slopes, _: [np.arange(5.0) * slopes[0], slopes[1]]),
        ]

    found = [optimizer_identity(o, [np.ones(5), np.ones(())], 1000) for o in optimizers()]
    same = [[agree(a, b, 1e-3) for a in found] for b in found]
    np.testing.assert_array_equal(same, np.eye(len(found)))


@pytest.mark.parametrize("wide", [False, True])
def test_optimisers_with_a_line_search_or_a_key_have_an_identity(wide):
    with enable_x64(wide):
        for optimizer in (optax.lbfgs(), optax.noisy_sgd(0.1, key=jax.random.key(0))):
            moves = optimizer_identity(optimizer, [np.ones(2, np.float32)], 5)
            assert np.all(np.array(moves)[:, 0] > 0)


def test_version_1_notices_another_optimiser(train, tmp_path):
    """Version 1 had the same state, and none of the entries that identify code."""
    model, path = scaled(1), tmp_path / "state"
    first = train(model)
    header, arrays = read_archive(path, "checkpoint", 2)
    new = ("loss", "noisy", "data_range")
    settings = {name: value for name, value in header["settings"].items() if name not in new}
    header = {"settings": settings | {"start": fingerprint(model)}, "validation": {}}
    write_archive(path, "checkpoint", 1, header, arrays)
    with pytest.raises(ValueError, match="another optimizer"):
        train(model, optimizer=optax.adam(0.2))
    assert train(model).denoiser.less == first.denoiser.less


def test_the_released_checkpoint_notices_another_loss(tmp_path, monkeypatch):
    release, fit = Path(freeze.__file__).parent / "93a3a1f", js.fit
    monkeypatch.setattr(js, "fit", lambda *a, **k: fit(*a, **k, loss="l1"), raising=False)
    start = js.load(release / "denoisers/generic-periodic.safetensors")
    with pytest.raises(ValueError, match="another loss;"):
        freeze.train(start, shutil.copy(release / "training.checkpoint", tmp_path))

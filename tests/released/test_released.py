"""Programs written against a release keep working, and what was stored with it opens."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxshrink as js
from tests.released import freeze

RELEASE = Path(__file__).parent / "93a3a1f"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
ARRAYS = dict(np.load(RELEASE / "arrays.npz"))


def saved(name):
    return js.load(RELEASE / f"denoisers/{name}.safetensors", **freeze.CODE.get(name, {}))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", sorted(p.stem for p in RELEASE.glob("denoisers/*")))
def test_a_saved_denoiser_gives_the_same_result(name):
    np.testing.assert_allclose(
        freeze.output(name, saved(name)), ARRAYS[f"output/{name}"], atol=2e-3
    )


def test_a_half_finished_sweep_resumes(tmp_path):
    folder = shutil.copytree(RELEASE / "sweep", tmp_path / "sweep")
    stored = json.loads((folder / "run.json").read_text())["results"]
    result = freeze.sweep(folder)
    assert list(result.rows[:3]) == stored
    np.testing.assert_allclose([row["psnr"] for row in result.rows], ARRAYS["sweep"], atol=0.01)


def test_a_half_finished_checkpoint_resumes(tmp_path):
    checkpoint, steps = shutil.copy(RELEASE / "training.checkpoint", tmp_path), []
    result = freeze.train(saved("generic-periodic"), checkpoint, lambda step, _: steps.append(step))
    assert steps == [6, 7, 8, 9, 10]
    np.testing.assert_allclose(result.losses, ARRAYS["training"], rtol=1e-3)


@pytest.mark.parametrize("name", freeze.LAYERS)
def test_a_layers_state_keeps_its_names_and_meaning(name):
    layer = js.nn.Denoise(saved(name), **freeze.LAYERS[name])
    state = freeze.layer_state(layer)
    assert {path: is_param for path, (is_param, _) in state.items()} == INTERFACE["layers"][name]
    stored = nnx.state(layer)
    for path, variable in nnx.to_flat_state(stored):
        variable[...] = jnp.asarray(ARRAYS[f"layer/{name}/" + "/".join(map(str, path))])
    nnx.update(layer, stored)
    result = layer(freeze.pattern(21, 26)[..., None])[..., 0]
    # The release raised per-scale's λ₂ to at least 1.01 λ₁ as it built the layer.
    tolerance = 0.5 if name == "per-scale" else 2e-3
    np.testing.assert_allclose(result, ARRAYS[f"output/{name}"], atol=tolerance)


def test_every_call_still_binds():
    now, members = freeze.signatures()
    # The one default that has moved. With a σ, or on white noise, "auto" is "gaussian".
    now["denoise"].append(["noise", "KEYWORD_ONLY", "'gaussian'"])
    for name, released in INTERFACE["signatures"].items():
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        # An argument that was required may have gained a default.
        allowed = now[name] + [[*p[:2], None] for p in now[name]]
        assert [p for p in released if p not in allowed] == [], name
        added = [p for p in now[name] if p not in released and not p[1].startswith("VAR")]
        assert all(default is not None for *_, default in added), name
    for name, released in INTERFACE["members"].items():
        assert set(released) <= set(members[name]), name


def test_every_method_keeps_its_fields():
    for name, fields in INTERFACE["fields"].items():
        model = js.load(name)
        assert type(model.replace(**{f: getattr(model, f) for f in fields})) is type(model)


def test_every_flag_is_still_there():
    now = freeze.flags()
    for command, released in INTERFACE["flags"].items():
        assert set(released) <= set(now[command]), command

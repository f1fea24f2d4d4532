"""The sizes that an accelerator would get, tried on the CPU."""

import jax
import numpy as np

import jaxshrink as js
from jaxshrink.fitting._examples import Examples, Images, key_data
from jaxshrink.fitting._least_squares import _normal_equations
from jaxshrink.runtime import _devices, _tiles


def test_an_accelerator_gets_large_pieces_and_the_same_result(monkeypatch, rng):
    model, batch = js.load("generic", levels=2), rng.normal(size=(4, 20, 2000)) * 30
    plan = lambda: _tiles.plan.__wrapped__((20, 2000), model._footprint(2), "mirror", None)  # noqa: E731
    expected = model(batch, [5, 10, 20, 0])
    assert (plan()[1].count, _devices.items_per_step(256**2)) == (4, 1)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (plan()[1].count, _devices.items_per_step(256**2)) == (1, 128)
    np.testing.assert_allclose(model(batch, [5, 10, 20, 0]), expected, atol=1e-3)


def test_normal_equations_ask_for_full_precision(crops, key):
    examples = Examples(Images(crops, None), [25.0], key_data(key))
    program = jax.jit(lambda model, chunk: _normal_equations(model, chunk, examples.mesh))
    exported = jax.export.export(program, platforms=["cuda", "tpu"])
    text = exported(js.load("weighted-slice", size=3), next(iter(examples))).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)

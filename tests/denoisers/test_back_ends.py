"""The sizes that an accelerator would get, tried on the CPU."""

import jax
import numpy as np
import pytest

import jaxshrink as js
from jaxshrink.denoisers.cascade import _layers as layers
from jaxshrink.runtime import _memory, _tiling, items_per_step

# JAX takes three quarters of a 16 GB card.
CARD = 12e9


def needed_bytes(fn, *args):
    memory = jax.jit(fn).lower(*args).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def test_an_accelerator_gets_large_pieces_and_the_same_result(accelerator, rng):
    model, batch = js.load("generic", levels=2), rng.normal(size=(4, 20, 2000)) * 30
    with jax.default_device("cpu"):
        expected = np.asarray(model(batch, [5, 10, 20, 0]))
        assert items_per_step(model, 1, (256, 256)) == 1
    accelerator()
    assert js.decide(np.zeros((1500, 1500)), 5, method=model).tiles == (1, 1)
    assert items_per_step(model, 1, (256, 256)) > 100
    np.testing.assert_allclose(model(batch, [5, 10, 20, 0]), expected, atol=1e-3)


@pytest.mark.slow_except("generic-*")
@pytest.mark.parametrize(
    ("name", "boundary"), [("generic", "mirror"), ("garrote", "periodic"), ("cascade", "mirror")]
)
def test_an_accelerator_gets_the_same_gradients(name, boundary, accelerator, crops, noisy):
    model, x = js.load(name, boundary=boundary), noisy(crops[0][:37, :45], 20)

    def results():
        gradients = jax.grad(lambda model, x: model(x, 20.0).var(), (0, 1))
        return jax.tree.leaves(jax.device_get([model(x, 20.0), jax.jit(gradients)(model, x)]))

    with jax.default_device("cpu"):
        expected = results()
    accelerator()
    found = results()
    np.testing.assert_allclose(found[0], expected[0], atol=1e-3)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.linalg.norm(ours - theirs) <= 3e-3 * np.linalg.norm(theirs)


def test_chunks_follow_the_models_cost_and_the_devices_memory(accelerator, monkeypatch):
    accelerator()
    cheap, dear = (items_per_step(js.load(name), 1, (64, 64)) for name in ("soft", "cascade"))
    assert cheap > 4 * dear
    monkeypatch.setattr(_memory, "device_bytes", lambda: 4 * CARD)
    assert items_per_step(js.load("cascade"), 1, (64, 64)) == pytest.approx(4 * dear, abs=4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cascade", "cascade-deep", "generic", "weighted-slice", "tv"])
def test_a_default_gradient_chunk_fits_a_card(name, accelerator):
    accelerator()
    model = js.load(name)
    images = jax.ShapeDtypeStruct((items_per_step(model, 1, (256, 256)), 256, 256), np.float32)
    gradients = jax.vmap(jax.grad(lambda model, x: model(x, 25.0).var()), (None, 0))
    needed = needed_bytes(gradients, model, images)
    assert CARD / 50 < needed < CARD


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cascade", "cascade-deep"])
@pytest.mark.parametrize("shape", [(4000, 6000, 3), (256, 256, 256, 3)])
def test_the_gradient_of_a_large_input_fits_a_card(shape, name, accelerator):
    accelerator()
    gradient = jax.grad(lambda model, x: model(x, 25.0, channel_axis=-1).var(), (0, 1))
    x = jax.ShapeDtypeStruct(shape, np.float32)
    assert needed_bytes(gradient, js.load(name, channels=3), x) < CARD


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "axes"), [((4000, 6000, 3), {"channel_axis": -1}), ((320,) * 3, {"spatial_dims": 3})]
)
def test_the_larger_tiles_without_a_gradient_fit_a_card(shape, axes, accelerator):
    accelerator()
    x = jax.ShapeDtypeStruct(shape, np.float32)
    assert needed_bytes(lambda x: js.denoise(x, 25.0, **axes), x) < CARD


@pytest.mark.slow
def test_so_does_that_of_a_large_volume(accelerator):
    accelerator()
    gradient = jax.grad(lambda model, x: model(x, 25.0, spatial_dims=3).var(), (0, 1))
    x = jax.ShapeDtypeStruct((256, 256, 256), np.float32)
    assert needed_bytes(gradient, js.load("cascade", spatial_dims=3), x) < CARD


def test_running_out_of_memory_is_one_line(monkeypatch, crops):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while\n" + "x\n" * 50)

    monkeypatch.setattr(_tiling, "denoise_raw_tile", exhausted)
    with pytest.raises(MemoryError, match=r"^out of memory; pass a smaller tile[^\n]*$") as caught:
        js.denoise(crops[0], 10, method="soft", tile=16)
    assert isinstance(caught.value, jax.errors.JaxRuntimeError)


def test_a_product_at_default_precision_fails_any_test(monkeypatch):
    monkeypatch.setattr(layers, "EXACT", None)
    with pytest.raises(pytest.fail.Exception, match=r"cascade\._layers:\d+ needs precision"):
        jax.eval_shape(layers.linear, np.ones((13, 17), "f"), np.ones((13, 19), "f"))

import jax
import numpy as np
import optax
import pytest
from flax import nnx

import jaxshrink as js


@pytest.fixture
def pair(crops, noisy):
    clean = np.stack(crops)[..., None] / 255
    return noisy(clean, 0.1), clean


def train(model, pair, steps):
    optimizer = nnx.Optimizer(model, optax.adam(0.03), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, gradient = nnx.value_and_grad(lambda m: ((m(pair[0]) - pair[1]) ** 2).mean())(model)
        optimizer.update(model, gradient)
        return loss

    return [float(step(model, optimizer)) for _ in range(steps)]


def test_it_trains_inside_a_model(pair):
    layer = js.nn.Denoise(js.load("generic", alpha=1.0, beta=1.1, levels=2), sigma=0.1)
    linear = nnx.Linear(1, 1, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    losses = train(nnx.Sequential(layer, linear), pair, 60)
    assert losses[-1] < losses[0] / 2
    assert layer.denoiser.beta >= layer.denoiser.alpha > 2


def test_frozen_parameters_stay_while_sigma_is_learned(pair):
    layer = js.nn.Denoise(js.load("generic", levels=2), sigma=0.03, learn_sigma=True, frozen=True)
    assert len(jax.tree.leaves(nnx.state(layer, nnx.Param))) == 1
    train(layer, pair, 80)
    assert layer.denoiser.alpha == np.float32(5.4)
    assert float(layer.sigma) == pytest.approx(0.1, rel=0.25)


def test_sigma_is_given_or_estimated(pair):
    layer = js.nn.Denoise("generic")
    for sigma in (None, np.array([0.1, 0.2, 0.0])):
        expected = js.denoise(pair[0], sigma, method="generic", channel_axis=-1)
        np.testing.assert_allclose(layer(pair[0], sigma), expected, atol=1e-5)
    with pytest.raises(ValueError, match="starting value"):
        js.nn.Denoise("generic", learn_sigma=True)


@pytest.mark.parametrize("shape", [(3, 40, 1), (2, 5, 6, 7, 2)])
def test_signals_and_volumes_do_not_mix(shape, rng):
    x, model, dims = rng.normal(size=shape), js.load("soft", levels=1), len(shape) - 2
    expected = [model(item, 1.0, channel_axis=-1, spatial_dims=dims) for item in x]
    layer = js.nn.Denoise(model, sigma=1.0, spatial_dims=dims)
    np.testing.assert_allclose(layer(x), expected, atol=1e-5)
    with pytest.raises(ValueError, match="2-D images"):
        js.nn.Denoise("generic", spatial_dims=dims)


def test_mixed_precision(pair):
    x, model = pair[0].astype(jax.numpy.bfloat16), js.load("soft", levels=1)
    wide = js.nn.Denoise(model, sigma=0.1)(x)
    narrow = js.nn.Denoise(model, sigma=0.1, keep_dtype=True)
    assert (wide.dtype, narrow(np.ones((1, 4, 4, 1), np.uint8)).dtype) == (np.float32, np.float32)
    np.testing.assert_array_equal(narrow(x), wide.astype(x.dtype), strict=True)


@pytest.mark.parametrize("learn_sigma", [False, True])
def test_it_builds_under_vmap(learn_sigma, pair):
    def build(sigma, alpha):
        model = js.load("generic", alpha=alpha, levels=1)
        return js.nn.Denoise(model, sigma=sigma, learn_sigma=learn_sigma)

    settings = np.float32([[0.05, 0.2], [3, 6]])
    results = nnx.vmap(lambda layer: layer(pair[0]))(nnx.vmap(build)(*settings))
    for result, each in zip(results, settings.T, strict=True):
        np.testing.assert_allclose(result, build(*each)(pair[0]), atol=1e-5)
    alike = nnx.vmap(lambda: build(0.1, 5.0), axis_size=3)()
    assert alike.parameters[0].shape == (3,)


def test_equal_contrasts_stay_equal_and_can_part(pair):
    layer = js.nn.Denoise(js.load("generic", alpha=2.0, beta=2.0, levels=1), sigma=0.1)
    assert layer.denoiser.beta == layer.denoiser.alpha == pytest.approx(2, rel=2e-7)
    train(layer, pair, 5)
    assert layer.denoiser.beta > layer.denoiser.alpha

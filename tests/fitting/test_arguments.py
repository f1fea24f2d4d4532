"""The keys and optimisers that other people's programs have."""

import jax
import numpy as np
import optax
import pytest

import jaxshrink as js

KEYS = {
    "raw": lambda seed: jax.random.PRNGKey(seed),
    "rbg": lambda seed: jax.random.key(seed, impl="rbg"),
    "unsafe_rbg": lambda seed: jax.random.key(seed, impl="unsafe_rbg"),
}


@pytest.fixture
def model():
    return js.load("soft", levels=1, threshold=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KEYS)
def test_every_key_type(kind, model, crops, noisy):
    make = KEYS[kind]
    assert js.fit(model, crops, sigmas=[25], key=make(0)).converged
    assert js.fit_blind(model, noisy(crops[0], 25), sigma=25, key=make(0)).denoiser.threshold > 1
    first, again, other = (
        js.sweep({"m": model}, crops, [25], key=make(seed), train=crops, data_range=255).rows
        for seed in (0, 0, 1)
    )
    assert first == again != other
    for noise in (js.noise.Gaussian(), js.noise.Speckle(), js.noise.Poisson()):
        assert np.std(noise.corrupt(make(0), np.ones(2000), 0.2)) == pytest.approx(0.2, rel=0.1)
    assert js.load("cascade").reinitialised(make(0), stages=1).stages == 1


@pytest.mark.parametrize("key", [0, np.zeros(3), "key", None])
def test_what_is_no_key(key, model, crops):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        js.fit(model, crops, sigmas=[25], key=key)
    with pytest.raises(TypeError, match="pass one"):
        js.fit(model, crops, sigmas=[25], key=jax.random.split(jax.random.key(0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.chain(optax.sgd(3.0), optax.scale_by_backtracking_linesearch(10, store_grad=True)),
        optax.polyak_sgd(max_learning_rate=1.0),
    ],
)
def test_optimisers_that_need_the_loss(optimizer, model, crops, key, tmp_path):
    options = {"optimizer": optimizer, "steps": 6, "crop": 32, "checkpoint": tmp_path / "state"}
    first, resumed = (js.fit(model, crops, sigmas=[25], key=key, **options) for _ in range(2))
    assert resumed.denoiser.threshold == first.denoiser.threshold > 0.8

"""Running step by step, in parts, gives what running on the whole tile gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import block_reduce

import jaxshrink as js
from jaxshrink._compat import enable_x64
from jaxshrink.denoisers.cascade import _layers as layers
from jaxshrink.runtime import Pipeline, run_pipeline, step


@step("x", reach=4, stride=2)
def widen(grids, factor):
    """The greatest value within four samples, with zeros beyond the edges."""
    x = grids["x"]
    x = jax.lax.reduce_window(x, 0.0, jax.lax.max, (1, *[9] * (x.ndim - 1)), (1,) * x.ndim, "SAME")
    return {"x": factor * x, "half": x[:, *[slice(None, None, 2)] * (x.ndim - 1)]}


@step("x")
def add(grids, number):
    return {"x": grids["x"] + number}


@pytest.mark.slow_except("shape[012]")
@pytest.mark.parametrize("shape", [(8, 8), (40, 200), (136, 88), (56, 72, 80)])
def test_parts_join_without_a_seam(shape, rng):
    x = rng.random((2, *shape), np.float32)
    expected = ndimage.maximum_filter(x, (1, *[17] * len(shape)), mode="constant")
    # The two steps cut the grid in different places.
    steps = Pipeline([(widen, 2.0), (widen._replace(reach=8), 1.0)])
    np.testing.assert_array_equal(run_pipeline(steps, {"x": x}, "x", 1), 2 * expected)
    half = expected[:, *[slice(0, n, 2) for n in shape]]
    np.testing.assert_array_equal(run_pipeline(steps, {"x": x}, "half", 1), 2 * half)


@pytest.mark.parametrize("shape", [(8, 8), (136, 200)])
@pytest.mark.parametrize("part_pixels", [1, 10**6])
def test_parts_that_are_overwritten_get_new_overlaps_and_spare_the_input(shape, part_pixels, rng):
    x = rng.random((2, *shape), np.float32)
    given = x.copy()
    result = run_pipeline(Pipeline([(widen, 2.0)] * 3), {"x": given}, "x", part_pixels)
    expected = 8 * ndimage.maximum_filter(x, (1, 25, 25), mode="constant")
    np.testing.assert_array_equal(result, expected)
    np.testing.assert_array_equal(given, x)


def test_rounds_give_one_result_in_a_program_and_in_parts(rng):
    x = expected = rng.random((1, 40, 200), np.float32)
    factors, numbers = np.float32([2, 3, 4]), np.float32([1, 0, 5])
    for factor, number in zip(factors, numbers, strict=True):
        expected = factor * ndimage.maximum_filter(expected, (1, 9, 9), mode="constant") + number
    steps = Pipeline([], [(widen, factors), (add, numbers)], [(add, 1.0)], changing=("x",))
    for grid in (x, jnp.asarray(x)):
        result = run_pipeline(steps, {"x": grid}, "x", 1)
        np.testing.assert_allclose(result, expected + 1, rtol=1e-6)


def test_parts_keep_64_bits():
    with enable_x64():
        x = np.full((1, 64, 64), 1 + 1e-12)
        assert run_pipeline(Pipeline([(widen, 1.0)]), {"x": x}, "half", 1).min() > 1


def test_each_neighbour_sends_its_eighth_if_it_is_valid(rng):
    context, valid = rng.normal(size=(4, 5, 7)), rng.random((1, 5, 7)) < 0.8
    shapes = {"send": (4, 8), "send_bias": (8,), "receive": (8, 4)}
    weights = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    sent = (context.T @ weights["send"] + weights["send_bias"]).clip(0).T * valid
    offsets = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)]
    received = np.stack(
        [ndimage.shift(m, np.negative(o), order=0) for m, o in zip(sent, offsets, strict=True)]
    )
    result = layers.exchange(jnp.asarray(context), jnp.float32(valid), weights)
    np.testing.assert_allclose(result, context + (received.T @ weights["receive"]).T, atol=1e-4)


@pytest.mark.parametrize("shape", [(3, 5), (2, 3, 4)])
def test_going_between_grids_repeats_and_averages(shape, rng):
    coarse, fine = rng.random((2, *shape), "f"), rng.random((2, *np.multiply(shape, 2)), "f")
    group = (1, *[2] * len(shape))
    added = layers.add_upsampled(fine, coarse)
    np.testing.assert_allclose(added, fine + np.kron(coarse, np.ones(group)), rtol=1e-6)
    pooled = layers.average_pool(coarse)  # Its odd sides are filled with zeros.
    np.testing.assert_allclose(pooled, block_reduce(coarse, group, np.mean), rtol=1e-6)


def test_the_activations_derivative_is_that_of_their_formulas():
    def formulas(w):
        return jnp.concatenate([layers.log_magnitude(w), layers.saturating_activation(w)])

    with enable_x64():
        w = np.outer([-1, 0, 1], np.geomspace(1e-3, 5e5, 40))
        found, expected = (jax.jvp(fn, [w], [w + 1]) for fn in (layers.activations, formulas))
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-14)


def far_sighted(model):
    """With weights so large that the furthest pixel within reach still counts."""
    factors = {"write": 30, "up": 4, "receive": 2}
    return model.replace(
        weights={n: w * factors.get(n.rpartition("_")[2], 1) for n, w in model.weights.items()}
    )


@pytest.mark.slow
def test_a_cascade_gives_one_result_in_parts_in_tiles_and_whole(key, rng):
    model = js.load("cascade-aware").reinitialised(key, stages=5, width=8, coarse_width=8)
    image, sigma = 3 * rng.normal(size=(230, 611)), rng.uniform(0.5, 2, (230, 611))

    def run(x, **options):
        noise = js.noise.Correlated(np.ones((2, 3)))
        return js.denoise(x, sigma, method=method, noise=noise, **options)

    method = far_sighted(model)
    whole = jax.jit(run)(image)
    np.testing.assert_allclose(run(image), whole, atol=2e-4)
    np.testing.assert_allclose(run(image, tile=232), whole, atol=2e-4)


@pytest.mark.slow
def test_so_does_the_cascade_for_volumes(key, rng):
    model = js.load("cascade", spatial_dims=3)
    model = far_sighted(model.reinitialised(key, width=8, coarse_width=8, stages=3))
    volume = 3 * rng.normal(size=(7, 61, 150))
    whole = jax.jit(lambda x: model(x, 1.0, spatial_dims=3))(volume)
    np.testing.assert_allclose(model(volume, 1.0, spatial_dims=3), whole, atol=2e-4)
    np.testing.assert_allclose(model(volume, 1.0, spatial_dims=3, tile=32), whole, atol=2e-4)

"""Missing pixels. What holds for every method is in the contract."""

import jax
import numpy as np
import pytest

import jaxshrink as js
from jaxshrink.runtime import fill_missing

MODEL = js.load("bayes", levels=2, wavelet="haar")


def test_a_hole_mirrors_like_a_border(rng):
    inner = rng.normal(size=(2, 3, 5)).astype(np.float32)
    widths = [(0, 0), (7, 2), (1, 12)]
    image, valid = np.pad(inner, widths, constant_values=np.nan), np.pad(inner == inner, widths)
    for fill in (fill_missing, jax.jit(fill_missing)):
        np.testing.assert_array_equal(fill(image, valid)[0], np.pad(inner, widths, "symmetric"))


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "speckle", "poisson", "rician"])
def test_tiles_jit_and_gradients(noise, camera, noisy, rng):
    valid = rng.random((40, 50)) > 0.05
    valid[10:25, 20:] = False
    image = np.where(valid, noisy(camera[100:140, 200:250], 10), np.nan)

    def denoise(x, valid, **options):
        return js.denoise(x, method=MODEL, noise=noise, mask=valid, **options)

    expected = denoise(image, valid)
    np.testing.assert_array_equal(np.isfinite(expected), valid)
    np.testing.assert_allclose(denoise(image, valid, tile=16), expected, atol=0.01)
    result, pull_back = jax.vjp(jax.jit(lambda x: denoise(x, jax.numpy.asarray(valid))), image)
    np.testing.assert_allclose(result, expected, atol=0.01)
    [gradient] = pull_back(valid.astype(np.float32))
    assert np.isfinite(gradient).all()
    assert not gradient[~valid].any()


@pytest.mark.parametrize("share", [0.01, 0.1, 0.3, 0.5, "half"])
def test_the_estimate_ignores_them(share, camera, noisy, rng):
    valid = np.tri(512, dtype=bool) if share == "half" else rng.random(camera.shape) > share
    image = np.where(valid, noisy(camera, 20), np.finfo(np.float32).min)
    assert js.estimate_sigma(image, mask=valid) == pytest.approx(20, rel=0.06)


@pytest.mark.parametrize("shape", [(8, 9), (2, 8, 9), (8, 9, 1), (8, 9, 3), (2, 8, 9, 3)])
def test_a_mask_broadcasts_with_or_without_the_channel_axis(shape, rng):
    x, valid = rng.normal(size=(2, 8, 9, 3)).astype(np.float32), rng.random(shape) > 0.3
    result = js.load("soft", levels=1)(x, 1, channel_axis=-1, mask=valid)
    whole = np.broadcast_to(valid[..., None] if shape[-1] == 9 else valid, x.shape)
    np.testing.assert_array_equal(result != x, whole)


@pytest.mark.parametrize("shape", [(30,), (5, 6), (4, 5, 6)])
def test_nothing_or_one_pixel_is_valid(shape, rng):
    x, valid = rng.normal(size=shape).astype(np.float32), np.zeros(shape, bool)
    for _ in range(2):
        result = js.denoise(x, method="soft", mask=valid, spatial_dims=len(shape))
        np.testing.assert_array_equal(result, x)
        valid.flat[7] = True

"""The default for volumes."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxshrink as js

SIGMA = 25.0
VOLUME = {"spatial_dims": 3}


@pytest.fixture(scope="module")
def clean():
    """Four materials in nested, wavy shells."""
    z, y, x = np.indices((24, 28, 32)) - 12.0
    radius = np.sqrt(z**2 + y**2 + x**2) + np.sin(x / 2) * np.cos(y / 3)
    return ndimage.gaussian_filter(
        np.choose(np.digitize(radius, [6, 9, 13]), [60.0, 200, 120, 20]), 0.6
    )


def run(volume, sigma=SIGMA, **options):
    """One tile shape for all sizes, so that the model compiles once."""
    return np.asarray(js.denoise(volume, sigma, tile=32, **VOLUME, **options))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [10.0, 40.0])
def test_it_beats_wavelets_and_single_slices(sigma, clean, noisy, psnr):
    volume = noisy(clean, sigma)
    wavelets = run(volume, sigma, method=js.load("bivariate", stationary=True))
    rivals = [psnr(x, clean) for x in (wavelets, js.denoise(volume, sigma))]
    assert psnr(run(volume, sigma), clean) > max(rivals) + 1


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize(("slices", "gain"), [(1, 3), (2, 5), (5, 6)])
def test_thin_stacks(slices, gain, axis, clean, noisy, psnr):
    stack = clean.take(range(12, 12 + slices), axis)
    volume = noisy(stack, SIGMA)
    assert psnr(run(volume), stack) > psnr(volume, stack) + gain


def test_units_are_the_callers(clean, noisy):
    volume = noisy(clean, SIGMA)
    np.testing.assert_allclose(
        (run(64 * volume - 3000, 64 * SIGMA) + 3000) / 64, run(volume), 0, 0.01
    )


@pytest.mark.parametrize("sigma", [0.1, 0.01, 0.001])
def test_it_adds_no_error_to_a_nearly_clean_volume(sigma, clean, noisy, rng):
    rough = clean + 10 * rng.normal(size=clean.shape)
    volume = noisy(rough, sigma)
    assert np.std(run(volume, sigma) - rough) < 1.01 * np.std(volume - rough)


def test_the_name_chooses_it(clean, noisy, tmp_path):
    volume, model = noisy(clean, SIGMA), js.load("cascade", **VOLUME)
    js.save(model, tmp_path / "model.safetensors")
    for method in ("cascade", "cascade-deep", tmp_path / "model.safetensors"):
        np.testing.assert_array_equal(run(volume, method=method), run(volume))
    assert js.nn.Denoise("cascade", **VOLUME).denoiser.stages == model.stages
    with pytest.raises(ValueError, match="for volumes, not 2-D"):
        model(volume, SIGMA)
    with pytest.raises(ValueError, match="for 2-D images"):
        js.load("cascade-aware", **VOLUME)


@pytest.mark.slow
def test_uneven_noise_goes_to_wavelets_unless_the_cascade_is_named(clean, noisy):
    volume, levels = noisy(clean, SIGMA), np.linspace(20, 30, 32)[None, None]
    wavelets = js.load("bivariate", stationary=True)
    np.testing.assert_array_equal(run(volume, levels), run(volume, levels, method=wavelets))
    with pytest.raises(ValueError, match="cannot use a map"):
        run(volume, levels, method="cascade")


@pytest.mark.slow
def test_gradients(clean, noisy, key, rng):
    model = js.load("cascade", **VOLUME).reinitialised(key, width=4, coarse_width=4, stages=2)
    volume = noisy(clean[:5, :9, :10], SIGMA)
    weights = rng.normal(size=volume.shape)

    def total(model, x, sigma):
        return (model(x, sigma, **VOLUME) * weights).sum()

    value, gradients = jax.jit(jax.value_and_grad(total, (0, 1, 2)))(model, volume, SIGMA)
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(gradients))
    # The units rule fixes the derivatives along a constant, and along (x, σ).
    assert gradients[1].sum() == pytest.approx(weights.sum(), abs=0.01)
    assert np.vdot(gradients[1], volume) + gradients[2] * SIGMA == pytest.approx(value, abs=1)

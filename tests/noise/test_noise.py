import jax
import numpy as np
import pytest
import scipy.stats

import jaxshrink as js
from jaxshrink.noise import Gaussian, Poisson, Speckle, describe
from jaxshrink.noise._poisson import unbiased_inverse


@pytest.mark.parametrize(("sigma", "tolerance"), [(5, 0.06), (25, 0.025), (50, 0.025)])
def test_estimate(sigma, tolerance, camera, noisy):
    assert float(js.estimate_sigma(noisy(camera, sigma))) == pytest.approx(sigma, rel=tolerance)


def test_estimate_per_item_in_the_callers_units(astronaut, noisy):
    batch = np.stack([noisy(astronaut, 10), 1e-20 * noisy(astronaut, 30) + 1e-17])
    found = js.estimate_sigma(batch, channel_axis=-1)
    np.testing.assert_allclose(found, [10, 30e-20], rtol=0.04)


@pytest.mark.parametrize("shape", [(20000,), (1, 20000), (30, 31, 32)])
def test_estimate_in_other_dimensions(shape, noisy):
    found = js.estimate_sigma(noisy(np.zeros(shape), 3), spatial_dims=len(shape))
    assert float(found) == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize("spoil", ["bright", "dark", "black border", "grey border"])
def test_estimate_ignores_areas_without_noise(spoil, camera, noisy):
    image = noisy(camera, 15)
    image = {
        "bright": np.clip(image + 60, 0, 255).round(),
        "dark": np.clip(image - 100, 0, 255).round(),
        "black border": np.pad(image, 150),
        "grey border": np.pad(image, 150, constant_values=200),
    }[spoil]
    assert float(js.estimate_sigma(image)) == pytest.approx(15, rel=0.05)


@pytest.mark.parametrize(
    ("noise", "sigma", "deviation"),
    [
        (Gaussian(), 5.0, 5),
        (Speckle(), 0.2, 20),
        (Poisson(), 7.0, 7),
        (Poisson(gain=2.0, offset=68.0, read_noise=6.0), None, 10),
    ],
)
def test_corruption_has_the_stated_moments(noise, sigma, deviation, key):
    sample = np.asarray(noise.corrupt(key, np.full(40000, 100), sigma))
    np.testing.assert_allclose([sample.mean(), sample.std()], [100, deviation], rtol=0.015)


@pytest.mark.parametrize("photons", [0.5, 1, 5, 50])
def test_the_inverse_is_unbiased(photons):
    counts = np.arange(200)
    mean = scipy.stats.poisson.pmf(counts, photons) @ (2 * np.sqrt(counts + 3 / 8))
    assert unbiased_inverse(mean) == pytest.approx(photons, abs=0.02)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(("peak", "read"), [(5, 0.0), (5, 0.5), (30, 1.0), (300, 2.0)])
def test_photon_noise(peak, read, given, camera, rng, psnr):
    gain = 255 / peak
    image = gain * (rng.poisson(camera / gain) + read * rng.normal(size=camera.shape)) + 100
    noise = Poisson(gain=gain, offset=100.0, read_noise=gain * read) if given else "poisson"
    result = js.denoise(image, method="generic", noise=noise) - 100
    assert float(result.mean()) == pytest.approx(camera.mean(), rel=0.01)
    for sigma in (None, np.std(image - camera)):
        white = js.denoise(image, sigma, method="generic", noise="gaussian") - 100
        assert psnr(result, camera) > psnr(white, camera)


@pytest.mark.parametrize("known", [{}, {"offset": 100.0}, {"read_noise": 6.0}, {"gain": 4.0}])
def test_photon_noise_is_estimated(known, camera, rng):
    image = 4 * rng.poisson(camera / 4) + 100 + 6 * rng.normal(size=camera.shape)
    found = describe(Poisson(**known), image[None], None).parameters
    gain, offset, read = (float(found[name]) for name in ("gain", "offset", "read_noise"))
    variance = gain * (np.array([130, 300]) - offset) + read**2
    np.testing.assert_allclose(variance, [4 * 30 + 36, 4 * 200 + 36], rtol=0.06)


@pytest.mark.parametrize("sigma", [0.25, None])
@pytest.mark.parametrize("kind", ["gamma", "normal"])
def test_speckle(kind, sigma, camera, rng, psnr):
    factor = (
        rng.gamma(16, 1 / 16, camera.shape)
        if kind == "gamma"
        else rng.normal(1, 0.25, camera.shape)
    )
    result = js.denoise(camera * factor, sigma, method="generic", noise="speckle")
    assert float(result.mean()) == pytest.approx(camera.mean(), rel=0.003)
    assert psnr(result, camera) > psnr(camera * factor, camera) + 8


@pytest.mark.parametrize("noise", ["speckle", "poisson", "rician"])
def test_sigma_zero_returns_the_input(noise, crops):
    np.testing.assert_array_equal(js.denoise(crops[0], 0, method="generic", noise=noise), crops[0])


def test_bad_parameters():
    with pytest.raises(ValueError, match="gain > 0"):
        Poisson(gain=0.0)
    with pytest.raises(ValueError, match="only one"):
        js.denoise(np.ones((4, 4)), 1.0, method="generic", noise=Poisson(gain=1.0))
    with pytest.raises(ValueError, match="pass sigma"):
        Gaussian().corrupt(jax.random.key(0), np.ones(3))

import numpy as np
import pytest
import scipy.stats

import jaxshrink as js
from jaxshrink.noise import Rician, describe
from jaxshrink.noise._rician import stabilised, unbiased_inverse


def magnitude(clean, sigma, rng):
    return abs(clean + sigma * (rng.normal(size=clean.shape) + 1j * rng.normal(size=clean.shape)))


@pytest.fixture
def ball():
    radius = np.sqrt(((np.indices((40, 44, 48)) - 21.0) ** 2).sum(0))
    return np.select([radius < 9, radius < 17], [200.0, 30.0], 0)


@pytest.mark.parametrize("signal", [0, 6, 40])
def test_corruption_follows_rices_law(signal, key):
    sample = Rician().corrupt(key, np.full(5000, signal), 4.0)
    assert scipy.stats.kstest(sample, scipy.stats.rice(signal / 4, scale=4).cdf).pvalue > 0.01


@pytest.mark.parametrize("signal", [0.3, 1, 2, 3, 7.9, 8.1, 20])
def test_the_transform_stabilises_and_its_inverse_is_unbiased(signal):
    magnitudes = np.linspace(0, 30, 6001)
    odds = scipy.stats.rice.pdf(magnitudes, signal)
    mean = np.average(stabilised(magnitudes), weights=odds)
    variance = np.average((stabilised(magnitudes) - mean) ** 2, weights=odds)
    assert variance**0.5 == pytest.approx(1, abs=0.07)
    assert unbiased_inverse(mean) == pytest.approx(signal, abs=0.003)


@pytest.mark.parametrize(("background", "tolerance"), [(0, 0.01), (20, 0.08), (100, 0.04)])
def test_the_level_is_estimated(background, tolerance, ball, rng):
    found = describe(Rician(), magnitude(ball + background, 15, rng)[None], None).parameters
    assert float(found["sigma"]) == pytest.approx(15, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [20.0, None])
def test_dark_regions_lose_their_bias(sigma, ball, rng, psnr):
    volume = magnitude(ball, 20, rng)
    ours, white = (
        np.asarray(js.denoise(volume, sigma, spatial_dims=3, noise=noise))
        for noise in ("rician", "gaussian")
    )
    assert white[ball == 0].mean() > 24
    assert ours[ball == 0].mean() < 6
    assert ours[ball == 30].mean() == pytest.approx(30, abs=3)
    assert psnr(ours, ball) > psnr(white, ball) + 6


def test_any_unit(ball, rng):
    image = magnitude(ball[21], 20, rng)
    ours, scaled = (js.denoise(k * image, method="generic", noise="rician") for k in (1, 1e-6))
    np.testing.assert_allclose(1e6 * scaled, ours, atol=0.05)

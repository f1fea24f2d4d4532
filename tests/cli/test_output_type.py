"""`--dtype`, and the warning that points to it."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxshrink as js
from tests.cli.files import denoise, refusal

PHOTONS = ("--noise", "poisson", "--gain", 1, "--offset", 0, "--read-noise", 0)


def test_sparse_counts(cli, rng):
    tifffile.imwrite("a.tif", x := rng.poisson(0.3, (128, 128)).astype("u2"))
    warning = denoise(cli, "a.tif", "b.tif", *PHOTONS, sigma=None)[1]
    assert "changes a mean" in warning
    assert "--dtype float32" in warning
    assert denoise(cli, "a.tif", "c.tif", *PHOTONS, "--dtype", "float32", sigma=None)[1] == ""
    assert tifffile.imread("c.tif").sum() == pytest.approx(x.sum(), rel=0.03)


@pytest.mark.parametrize(("sigma", "coarse"), [(0.6, True), (1, True), (6, False), (20, False)])
def test_a_warning_comes_when_rounding_is_the_larger_error(sigma, coarse, cli, rng):
    y, x = np.indices((100, 120))
    clean = 120 + 10 * sigma**0.5 * np.sin(y / 40) * np.cos(x / 50)
    np.save("a.npy", rng.normal(clean, sigma).round().astype("u1"))
    warning = denoise(cli, "a.npy", "b.npy", sigma=sigma)[1]
    denoise(cli, "a.npy", "c.npy", "--dtype", "float32", sigma=sigma)
    rounded, exact = np.load("b.npy"), np.load("c.npy")
    assert ((rounded - exact).std() > (exact - clean).std()) == coarse
    assert ("--dtype float32" in warning) == coarse


def test_a_mean_of_zero_is_no_cause_for_a_warning(cli, rng):
    x = rng.normal(0, 200, (64, 64)).astype("i2")
    np.save("a.npy", np.hstack([x, -x]))
    assert denoise(cli, "a.npy", "b.npy", sigma=200)[1] == ""


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_floats_are_in_the_files_units(dtype, cli, rng):
    x = rng.normal(100, 10, (24, 32, 4)).astype("u1")
    Image.fromarray(x).save("a.png")
    denoise(cli, "a.png", "b.tif", "--dtype", dtype, sigma=10)
    after = tifffile.imread("b.tif")
    assert after.dtype == dtype
    wanted = js.denoise(x[..., :3], 10, method="soft", channel_axis=-1)
    np.testing.assert_allclose(after, np.dstack([wanted, x[..., 3]]), atol=1e-3)
    assert f"cannot hold {dtype}" in refusal(cli, "a.png", "b.png", "--dtype", dtype)

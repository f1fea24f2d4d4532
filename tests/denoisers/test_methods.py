"""Each method against an independent implementation, or against what defines it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import skimage.data
from skimage import restoration

import jaxshrink as js
from jaxshrink._compat import enable_x64

OTHER_DIMENSIONS = ["soft", "visu", "sure", "bayes", "bivariate", "neigh", "block", "hybrid", "tv"]


def test_generic_is_the_papers_formula(camera, noisy):
    image, sigma = noisy(camera[200:232, 200:248], 25), 25
    low, *details = pywt.swt2(image, "haar", 3, trim_approx=True, norm=True)
    for i, (h, v, d) in enumerate(details):
        s2 = (h**2 + v**2 + 2 * d**2) / (sigma / (3 - i) ** 2) ** 2
        gain = 1 - 2 * np.exp(-s2 / 5.4**2) + np.exp(-s2 / 8.9**2)
        details[i] = (gain * h, gain * v, gain * d)
    expected = pywt.iswt2([low, *details], "haar", norm=True)
    model = js.load("generic", levels=3, boundary="periodic")
    np.testing.assert_allclose(model(image, sigma), expected, atol=1e-3)
    np.testing.assert_allclose(model(image, sigma, tile=20), expected, atol=1e-3)


def test_mirrored_borders(camera, noisy):
    image = noisy(camera[200:221, 200:230], 25)
    reflected = np.pad(image, [(0, 21), (0, 30)], "symmetric")
    expected = js.load("generic", boundary="periodic")(reflected, 25)[:21, :30]
    np.testing.assert_allclose(js.load("generic")(image, 25), expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["generic", "garrote", "tv", "bivariate", "weighted-slice", "cascade"]
)
def test_derivatives_match_finite_differences(name, camera, noisy, rng):
    with enable_x64():
        point = (js.load(name), noisy(camera[200:212, 200:214], 20), np.array(20.0))
        point = jax.tree.map(lambda x: np.asarray(x, float), point)
        direction = jax.tree.map(lambda x: rng.normal(size=x.shape), point)
        f = jax.jit(jax.value_and_grad(lambda p: jnp.sin(p[0](p[1], p[2]) / 30).sum()))
        up, down = (
            f(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction))[0] for h in (1e-8, -1e-8)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, f(point)[1], direction)))
        assert slope == pytest.approx(float(up - down) / 2e-8, rel=1e-3)


@pytest.mark.parametrize(("name", "theirs"), [("visu", "VisuShrink"), ("bayes", "BayesShrink")])
@pytest.mark.parametrize(("wavelet", "levels"), [("haar", 4), ("sym4", 3)])
def test_agrees_with_scikit_image(name, theirs, wavelet, levels, camera, noisy, psnr):
    clean = camera[:321, :481]
    image = noisy(clean, 25)
    ours = js.load(name, wavelet=wavelet, levels=levels)(image, 25)
    expected = restoration.denoise_wavelet(image, 25, wavelet, wavelet_levels=levels, method=theirs)
    assert psnr(ours, clean) == pytest.approx(psnr(expected, clean), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["visu", "sure", "bayes", "bivariate", "neigh", "block", "hybrid"])
def test_the_stationary_transform_does_better(name, camera, noisy, psnr):
    clean = camera[100:196, 200:296]
    image, model = noisy(clean, 25), js.load(name, wavelet="db2", levels=2)
    assert psnr(model.replace(stationary=True)(image, 25), clean) > psnr(model(image, 25), clean)


def test_tv_matches_converged_scikit_image(camera, noisy):
    image = noisy(camera[100:160, 200:270], 25)
    expected = restoration.denoise_tv_chambolle(image.astype(float), 18, eps=0, max_num_iter=8000)
    model = js.load("tv", weight=18 / 25)
    assert np.std(model(image, 25) - expected) < 0.15
    np.testing.assert_allclose(model.replace(iterations=1000)(image, 25), expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, *OTHER_DIMENSIONS])
def test_signals(name, noisy):
    clean = 100 * pywt.data.demo_signal("Blocks", 1001)
    model = name if name in (None, "soft", "tv") else js.load(name, levels=3, wavelet="db2")
    assert np.std(js.denoise(noisy(clean, 30), 30, method=model) - clean) < 27


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "soft", "block", "hybrid", "tv"])
def test_volumes_beat_their_slices(name, noisy):
    z, y, x = np.ogrid[:20, :23, :25]
    clean = 100.0 * ((z - 10) ** 2 + (y - 11) ** 2 + (x - 12) ** 2 < 400)
    model = name if name in (None, "soft", "tv") else js.load(name, levels=1, wavelet="haar")
    image = noisy(clean, 30)
    error = np.std(js.denoise(image, 30, method=model, spatial_dims=3) - clean)
    assert error < np.std(js.denoise(image, 30, method=model or "bivariate") - clean)


@pytest.mark.parametrize("name", ["cascade", "generic", "per-scale", "slice", "lifting"])
def test_image_methods_say_which_to_use(name):
    with pytest.raises(ValueError, match=r"2-D images.*bivariate"):
        js.denoise(np.ones(9), 1, method=name)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
def test_the_default_is_the_deep_cascade_and_a_name_keeps_its_model(channels, astronaut, noisy):
    image = noisy(astronaut[:40, :48, :channels], 25)
    for method, name in ((None, "cascade-deep"), ("cascade", "cascade")):
        expected = js.load(name, channels=channels)(image, 25, channel_axis=-1)
        np.testing.assert_array_equal(
            js.denoise(image, 25, method=method, channel_axis=-1), expected
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cascade", "cascade-deep"])
@pytest.mark.parametrize("picture", ["text", "cell", "grass", "camera"])
def test_cascade_is_ahead_of_generic(picture, name, noisy, psnr):
    image = getattr(skimage.data, picture)().astype(np.float32)
    clean = image[len(image) // 2 - 80 :, 200:][:160, :160]
    for sigma in (2, 10, 25, 100):
        ours, theirs = (js.denoise(noisy(clean, sigma), sigma, method=m) for m in (name, "generic"))
        assert psnr(ours, clean) > psnr(theirs, clean), sigma


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cascade", "cascade-deep"])
def test_cascade_has_no_grid_and_no_bad_border(name, noisy):
    clean = np.add.outer(np.arange(160.0), np.arange(160.0)).astype(np.float32) / 3
    errors = np.stack([js.load(name)(noisy(clean, 25, seed), 25) - clean for seed in range(12)])
    phases = errors.reshape(-1, 4, 40, 4)
    assert np.ptp(phases.mean((0, 2))) < 0.25
    assert np.ptp(phases.std((0, 2))) < 0.08 * errors.std()
    for edge in (errors[:, 0], errors[:, -1], errors[..., 0], errors[..., -1]):
        assert np.sqrt(np.mean(edge**2)) < 2 * errors.std()


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("name", "most"), [("cascade", 150_000), ("cascade-deep", 400_000)])
def test_cascade_is_small(name, most, channels):
    assert sum(x.size for x in jax.tree.leaves(js.load(name, channels=channels))) <= most


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
def test_the_deep_cascade_is_ahead_and_adds_no_error_of_its_own(channels, astronaut, noisy, psnr):
    clean = astronaut[30:190, 150:310, :channels]

    def score(method, sigma):
        return psnr(js.denoise(noisy(clean, sigma), sigma, method=method, channel_axis=-1), clean)

    assert score("cascade-deep", 25) > score("cascade", 25)
    for sigma in (1, 0.3, 0.1, 0.01, 0.001):
        assert score("cascade-deep", sigma) > psnr(noisy(clean, sigma), clean), sigma


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        js.transforms.SWT("db2", levels=2),
        js.transforms.DWT("db2", levels=2),
        js.transforms.WindowedDCT(size=4),
        js.transforms.Lifting(levels=2, edge=5.0),
    ],
)
def test_a_rule_composes_with_any_transform(transform, camera, noisy, psnr):
    clean = camera[100:147, 200:251]
    image, model = noisy(clean, 25), js.compose(js.rules.garrote, transform=transform, threshold=2)
    whole = model(image, 25)
    assert psnr(whole, clean) > psnr(image, clean) + 2
    np.testing.assert_allclose(model(image, 25, tile=16), whole, atol=2e-3)


def test_a_composed_rule_equals_the_built_in_one(camera, noisy):
    def diffusivity(s2, level, alpha, beta):
        return js.rules.fab(s2, alpha * 2**level / level**2, beta * 2**level / level**2)

    image, model = (
        noisy(camera[:20, :20], 25),
        js.compose(js.rules.coupled(diffusivity), alpha=5.4, beta=8.9),
    )
    np.testing.assert_allclose(model(image, 25), js.load("generic")(image, 25), atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.load("gneric"), "unknown method.*generic"),
        (lambda: js.load("generic", gamma=1), "unknown field.*alpha"),
        (lambda: js.load("generic", alpha=9.0), "beta ≥ alpha"),
        (lambda: js.load("generic", alpha=np.nan), "finite"),
        (lambda: js.load("soft", threshold=-1), "positive"),
        (lambda: js.load("per-scale", lambda1=[1.0]), "each of 4 levels"),
        (lambda: js.load("neigh", window=4), "odd"),
        (lambda: js.load("tv", boundary="zero"), "mirror"),
        (lambda: js.load("cascade", stages=2), "reinitialised"),
        (lambda: js.load("cascade", channels=3)(np.ones((5, 5)), 1), "3 channels"),
        (lambda: js.compose(js.rules.soft), "starting value"),
        (lambda: js.compose(lambda w: w[0])(np.ones((5, 5)), 1), "must return the shape"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()

import jax
import numpy as np
import pytest
import pywt

from jaxshrink.transforms import DWT, SWT, Haar

MODES = {"mirror": "symmetric", "periodic": "periodization"}


def round_trip(transform, x):
    def both(x):
        coefficients = transform.analyse(x)
        return coefficients, transform.synthesise(coefficients)

    coefficients, back = jax.jit(both)(x)
    np.testing.assert_allclose(back, x, atol=2e-5)
    return coefficients


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours.approximation, theirs[0], atol=5e-5)
    for bands, level in zip(ours.details, theirs[:0:-1], strict=True):
        np.testing.assert_allclose(np.stack(bands), [level[k] for k in sorted(level)], atol=5e-5)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("wavelet", "shape"),
    [("haar", (1,)), ("coif2", (37,)), ("db3", (9, 14)), ("bior4.4", (2, 21)), ("db2", (5, 6, 7))],
)
def test_dwt_matches_pywavelets(wavelet, shape, boundary, rng):
    x = rng.normal(size=shape)
    ours = round_trip(DWT(wavelet, levels=2, boundary=boundary, spatial_dims=len(shape)), x)
    assert_same(ours, pywt.wavedecn(x, wavelet, MODES[boundary], level=2))


@pytest.mark.parametrize(
    ("wavelet", "shape"), [("sym5", (32,)), ("bior4.4", (8, 12)), ("db2", (4, 8, 12))]
)
def test_swt_matches_pywavelets(wavelet, shape, rng):
    x = rng.normal(size=shape)
    ours = round_trip(SWT(wavelet, levels=2, boundary="periodic", spatial_dims=len(shape)), x)
    assert_same(ours, pywt.swtn(x, wavelet, 2, trim_approx=True))


@pytest.mark.slow
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (2, 7, 5)])
@pytest.mark.parametrize("kind", [Haar, lambda **options: SWT("db2", **options)])
def test_undecimated_transforms_take_any_size(kind, shape, boundary, rng):
    round_trip(kind(levels=3, boundary=boundary), rng.normal(size=shape))


@pytest.mark.parametrize("shape", [(16,), (8, 16), (8, 8, 8)])
def test_haar_matches_pywavelets(shape, rng):
    x = rng.normal(size=shape)
    ours = round_trip(Haar(levels=3, boundary="periodic", spatial_dims=len(shape)), x)
    assert_same(ours, pywt.swtn(x, "haar", 3, trim_approx=True))


@pytest.mark.parametrize("length", [5, 40])
@pytest.mark.parametrize("kind", [Haar, lambda **options: SWT("db2", **options)])
def test_mirror_is_periodic_on_the_reflected_signal(kind, length, rng):
    def smooth(x, boundary):
        t = kind(levels=2, boundary=boundary, spatial_dims=1)
        return t.synthesise(t.analyse(x).shrink(lambda bands, _: [0 * b for b in bands]))

    x, smooth = rng.normal(size=length), jax.jit(smooth, static_argnums=1)
    doubled = smooth(np.concatenate([x, x[::-1]]), "periodic")
    np.testing.assert_allclose(smooth(x, "mirror"), doubled[:length], atol=1e-5)


def test_orthogonal_synthesis_is_the_adjoint_of_analysis(rng):
    dwt, x = DWT("sym4", levels=2, boundary="periodic"), rng.normal(size=(8, 12))
    ax = jax.jit(dwt.analyse)(x)
    y = jax.tree.map(lambda c: rng.normal(size=c.shape), ax)
    left = sum(jax.tree.leaves(jax.tree.map(np.vdot, ax, y)))
    assert left == pytest.approx(np.vdot(x, jax.jit(dwt.synthesise)(y)), abs=1e-4)


def test_noise_levels_match_monte_carlo(rng):
    dwt = DWT("rbio3.1", levels=2, boundary="periodic")
    details = jax.jit(dwt.analyse)(rng.normal(size=(512, 512))).details
    measured = [[np.std(band) for band in bands] for bands in details]
    np.testing.assert_allclose(measured, dwt.noise_levels(), rtol=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DWT("db99"), "unknown wavelet"),
        (lambda: SWT(boundary="zero"), "mirror, periodic"),
        (lambda: Haar(levels=0), "levels"),
        (lambda: Haar().analyse(np.ones(4)), "spatial_dims"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""Regions without noise, outliers, stripes, and noise that the first estimate misses."""

import jax
import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw
from scipy import ndimage, signal

import jaxshrink as js

SMALL = js.load("garrote", levels=3)


@pytest.fixture
def scene(camera):
    return camera[40:232, 150:342]


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - b) ** 2)))


def denoised(image, **options):
    axis = -1 if image.ndim == 3 else None
    return np.asarray(js.denoise(image, **{"method": SMALL, "channel_axis": axis} | options))


def grain(rng, shape, sigma, radius=0.6):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), radius)
    return sigma * noise / noise.std()


def print_of(shape, rng, *, smooth):
    page = Image.new("L", shape[::-1], 255)
    draw = ImageDraw.Draw(page)
    draw.fontmode = "L" if smooth else "1"
    for top in range(0, shape[0], 13):
        draw.text((0, top), "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz.   "), 60)), fill=0)
    return np.asarray(page, np.float32)


BARS = {
    "saturated": lambda rng: np.full((64, 192), 400.0),
    "constant": lambda rng: np.full((64, 192), 90.0),
    "no-data": lambda rng: np.full((64, 192), -9999.0),
    "print": lambda rng: print_of((64, 192), rng, smooth=False),
    "smooth-print": lambda rng: 255 - print_of((64, 192), rng, smooth=True),
    "lamp": lambda rng: 2e5 + rng.normal(0, 400, (64, 192)),
}


@pytest.mark.parametrize("radius", [0, 0.6])
@pytest.mark.parametrize("bar", BARS)
def test_a_region_without_news_leaves_the_estimate_alone(bar, radius, scene, rng):
    image = scene + grain(rng, scene.shape, 12, radius)
    alone, beside = js.estimate_noise(image), js.estimate_noise(np.vstack([image, BARS[bar](rng)]))
    assert beside.sigma == pytest.approx(float(alone.sigma), rel=0.1)


@pytest.mark.parametrize(("level", "colour"), [(300, False), (0, False), (300, True)])
def test_a_zeroed_background_stays_zero(level, colour, scene, rng):
    scene = np.dstack([scene] * 3) if colour else scene
    inside = np.hypot(*np.ogrid[-96:96, -96:96]) < 70
    image = scene - scene.mean() + level + rng.normal(0, 20, scene.shape)
    image[~inside] = 0
    result = denoised(image)
    assert not result[~inside].any()
    assert rmse(result[inside], (scene - scene.mean() + level)[inside]) < 12


def drawings(rng, scene):
    picture = Image.fromarray(scene.astype(np.uint8))
    bayer = np.tile(
        np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]), (48, 48)
    )
    labels = ndimage.distance_transform_edt(rng.random(scene.shape) > 0.01, return_indices=True)[1]
    return {
        "print": print_of(scene.shape, rng, smooth=False),
        "smooth-print": print_of(scene.shape, rng, smooth=True),
        "diffused": np.asarray(picture.convert("1"), np.float32),
        "ordered": np.float32(scene > 16 * bayer),
        "four-greys": np.floor(scene / 85 + bayer / 16),
        "bits": np.float32(rng.random(scene.shape) < 0.5),
        "labels": rng.integers(255, size=scene.shape)[*labels],
        "colour-labels": rng.integers(255, size=(*scene.shape, 3))[*labels],
    }


def test_drawings_come_back_as_they_were(rng, scene):
    changed = [n for n, x in drawings(rng, scene).items() if not np.array_equal(denoised(x), x)]
    assert changed == []


@pytest.mark.parametrize("mean", [0.05, 0.5, 3])
def test_sparse_photons_are_noise_and_no_outliers(mean, scene, rng):
    rate = mean * scene / scene.mean()
    counts = rng.poisson(rate)
    result = denoised(counts)
    assert rmse(result, rate) < 0.75 * rmse(counts, rate)
    assert result.mean() == pytest.approx(counts.mean(), rel=0.05)
    assert "outliers" not in js.estimate_noise(counts).kind


def test_skew_shifts_the_brightness_only_where_clipping_made_it(scene, rng):
    speckle = 30 * np.log(rng.gamma(2, 1 / 2, scene.shape))
    image = scene + speckle - speckle.mean()
    assert denoised(image).mean() == pytest.approx(scene.mean(), abs=0.5)
    dark = scene / 25
    clipped = (dark + rng.normal(0, 25, scene.shape)).clip(0)
    assert abs(denoised(clipped).mean() - dark.mean()) < (clipped.mean() - dark.mean()) / 2


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("kind", ["both", "salt", "any", "colour"])
def test_impulses_are_removed_better_than_by_a_median(kind, share, scene, astronaut, rng):
    scene = astronaut[20:212, 130:322] if kind == "colour" else scene
    image, hit = (
        (scene + rng.normal(0, 5, scene.shape)).clip(0, 255),
        rng.random(scene.shape) < share,
    )
    values = {"salt": [255], "any": range(256)}.get(kind, [0, 255])
    image[hit] = rng.choice(values, hit.sum())
    median = ndimage.median_filter(image, 3, axes=(0, 1))
    slack = 1.25 if (kind, share) == ("any", 0.2) else 1
    assert rmse(denoised(image), scene) < slack * rmse(median, scene)


@pytest.mark.parametrize(("count", "value"), [(3, 65535), (5, 0), (60, 1350)])
def test_the_bold_reading_removes_hot_and_dead_pixels(count, value, scene, rng):
    clean = ndimage.gaussian_filter(scene, 1) + 1000
    image = clean + rng.normal(0, 8, scene.shape)
    unspoilt = rmse(denoised(image), clean)
    image[*rng.integers(192, size=(2, count))] = value
    assert rmse(denoised(image, noise="bold"), clean) < 1.2 * unspoilt
    assert "outliers" in js.estimate_noise(image, noise="bold").kind


@pytest.mark.parametrize("width", [1.4, 2, 3])
@pytest.mark.parametrize("hot", [0, 150])
def test_even_the_bold_reading_keeps_stars_that_the_optics_spread(width, hot, rng):
    y, x = np.indices((192, 192))
    centres = np.stack(np.mgrid[12:192:24, 12:192:24], -1).reshape(-1, 2)
    peaks = np.geomspace(100, 5000, len(centres))
    spots = [
        np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * (width / 2.355) ** 2)) for a, b in centres
    ]
    image = np.tensordot(peaks, spots, 1) + rng.normal(100, 5, y.shape)
    where = tuple(24 * rng.integers(8, size=(2, hot)) + rng.integers(6, size=(2, hot)))
    image[where] = 900
    result = denoised(image, noise="bold") - 100
    np.testing.assert_allclose(
        result[*centres.T], peaks, rtol=0.35
    )  # A median would leave under 0.3.
    assert np.sum(result[where] > 100) <= 0.05 * hot


@pytest.mark.parametrize(
    "draw", [lambda r, s: r.standard_t(3, s), lambda r, s: r.standard_cauchy(s)]
)
def test_heavy_tails(draw, scene, rng):
    smooth = ndimage.gaussian_filter(scene, 2)
    image = smooth + 8 * draw(rng, scene.shape)
    assert rmse(denoised(image), smooth) < 1.1 * rmse(ndimage.median_filter(image, 3), smooth)


@pytest.mark.parametrize(("rows", "columns"), [(6, 0), (0, 6), (5, 5), (20, 0)])
def test_row_and_column_offsets(rows, columns, scene, rng):
    offsets = rng.normal(0, rows, (192, 1)) + rng.normal(0, columns, 192)
    image = scene + rng.normal(0, 6, scene.shape) + offsets
    left = denoised(image) - scene
    for sigma, axis, name in [(rows, 1, "row"), (columns, 0, "column")]:
        assert left.mean(axis).std() < max(0.55 * sigma, 1)
        assert (f"{name} offsets" in js.estimate_noise(image).kind) == (sigma > 0)


def test_a_brick_wall_has_no_offsets(rng):
    wall = skimage.data.brick()[:192, :192]
    blinds = 100 + 50 * (np.arange(192)[:, None] % 12 < 5) + np.zeros(192)
    for image in (wall, blinds):
        assert "offsets" not in js.estimate_noise(image + rng.normal(0, 5, wall.shape)).kind


@pytest.mark.parametrize("axis", [0, 1])
def test_scan_lines_on_a_lattice_are_not_taken_for_white(axis, rng):
    y, x = np.indices((192, 192))
    lattice = 100 * np.sin(y / 4) * np.sin(x / 4)
    streaks = ndimage.gaussian_filter1d(rng.normal(0, 40, y.shape), 3, axis)
    image = lattice + rng.normal(0, 30, y.shape) + streaks
    assert "correlated" in js.estimate_noise(image).kind
    assert rmse(denoised(image), lattice) < rmse(denoised(image, noise="gaussian"), lattice)


@pytest.mark.slow
@pytest.mark.parametrize("taps", [np.ones(5), 0.7 ** np.arange(20)])
def test_a_signals_correlated_noise(taps, rng, key):
    clean, noise = (
        np.repeat(rng.normal(0, 5, 16), 512),
        signal.lfilter(taps, 1, rng.normal(size=8192)),
    )
    noisy = clean + noise / noise.std()
    found = js.estimate_noise(noisy)
    assert (found.kind, found.sigma) == ("correlated", pytest.approx(1, rel=0.15))
    ours, white = (rmse(js.denoise(noisy, noise=name), clean) for name in ("auto", "gaussian"))
    assert ours < 0.75 * white
    drawn = np.asarray(found.corrupt(key, 0 * clean))
    assert np.corrcoef(drawn[1:], drawn[:-1])[0, 1] == pytest.approx(0.75, abs=0.12)
    assert "along axis 0" in str(found)
    assert found.plot().axes[0].lines


@pytest.mark.parametrize("cycles", [0.1, 0.26, 0.31, 0.49])
@pytest.mark.parametrize("length", [300, 8000])
def test_a_tone_is_no_noise(cycles, length, rng):
    noisy = np.sin(2 * np.pi * cycles * np.arange(length)) + rng.normal(0, 0.1, length)
    assert js.estimate_noise(noisy).sigma == pytest.approx(0.1, rel=0.4 if length < 1000 else 0.2)


@pytest.mark.parametrize("radii", [(0.8, 0.8, 0.8), (0, 1, 1), (0, 0, 0)])
def test_a_volumes_correlated_noise(radii, rng):
    ball = 100.0 * (np.linalg.norm(np.indices((40, 40, 40)) - 20, axis=0) < 12)
    found = js.estimate_noise(ball + grain(rng, ball.shape, 10, radii), spatial_dims=3)
    assert found.kind == ("correlated" if any(radii) else "white")
    assert found.sigma == pytest.approx(10, rel=0.3)


@pytest.mark.parametrize("noise", ["poisson", "gaussian", "speckle", "rician"])
def test_a_named_noise_keeps_a_raw_frames_colours_apart(noise, scene, rng):
    raw = scene * np.tile([[0.4, 1], [1, 0.6]], (96, 96)) / 2 + 40
    result = denoised(rng.poisson(raw), noise=noise)
    for place in np.ndindex(2, 2):
        part = np.s_[place[0] :: 2, place[1] :: 2]
        assert result[part].mean() == pytest.approx(raw[part].mean(), rel=0.02)
    assert rmse(result, raw) < 0.7 * raw.mean() ** 0.5


@pytest.mark.slow
def test_all_of_it_under_jit_vmap_and_grad_and_in_any_units(scene, rng):
    clean = scene[:96, :96]
    batch = np.float32(clean + rng.normal(0, 6, (5, 96, 96)))
    batch[0][rng.random(clean.shape) < 0.05] = 300
    batch[1] += rng.normal(0, 6, (96, 1))
    batch[2, :40] = 0
    batch[3] = print_of(clean.shape, rng, smooth=False)

    def total(x):
        result = js.denoise(x, method=SMALL)
        return result.sum(), result

    expected = js.denoise(batch, method=SMALL)
    gradients, results = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(batch)
    np.testing.assert_allclose(results, expected, atol=0.02)
    assert np.isfinite(gradients).all()
    np.testing.assert_allclose(
        (js.denoise(4 * batch - 64, method=SMALL) + 64) / 4, expected, atol=0.02
    )
    np.testing.assert_array_equal(js.denoise(batch, method=SMALL, strength=0), batch)


def test_white_noise_on_photographs_stays_white(rng):
    pictures = [
        *js.dataset("embedded", "train", crop=256),
        *js.dataset("embedded", "validation", crop=256),
    ]
    kinds = [
        js.estimate_noise(x + rng.normal(0, s, x.shape)).kind for x in pictures for s in (15, 50)
    ]
    assert sum(not kind.startswith("white") for kind in kinds) <= 1


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_mosaic_is_as_likely_on_the_host_as_in_a_program(scale, rng):
    noise, filters = rng.normal(size=(1, 96, 96)), np.tile([[1, 0], [0, 1]], (48, 48))
    # The pattern rises out of the noise, or covers ever more of the image.
    patterns = [height * filters for height in np.linspace(0, 2, 21)]
    patterns += [5 * filters * (np.arange(96) < width) for width in range(0, 97, 16)]
    images = np.float32(scale * (noise + np.array(patterns)[:, None]))
    on_host = np.array(list(map(js.noise.mosaic_share, images)))
    np.testing.assert_allclose(on_host, jax.vmap(js.noise.mosaic_share)(images), atol=1e-3)
    assert set(np.digitize(on_host, [0.01, 0.99])) == {0, 1, 2}

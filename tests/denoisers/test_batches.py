"""How batches reach a device. An accelerator's ways are tried on the CPU."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import jaxshrink as js
from experiments._support.arithmetic import multiplications
from jaxshrink import cli
from jaxshrink._compat import enable_x64
from jaxshrink.runtime import _memory, on_cpu
from tests.denoisers.methods import small
from tests.denoisers.test_back_ends import CARD, needed_bytes

SOFT = js.load("soft", levels=1)


@pytest.mark.slow
def test_each_image_of_a_batch_runs_one_cascade(accelerator):
    accelerator()

    def per_image(count):
        x = jax.ShapeDtypeStruct((count, 64, 64), np.float32)
        return multiplications(jax.make_jaxpr(js.denoise)(x)) / count

    assert max(per_image(3), per_image(50)) < 1.2 * per_image(1)


@pytest.mark.slow
def test_sorting_a_batch_by_its_noise_changes_no_result(accelerator, rng):
    batch = np.float32(rng.normal(100, 20, (17, 64, 64)))
    batch[[1, 2, 7, 8, 16]] = ndimage.gaussian_filter(batch[:5], (0, 1, 1))
    assert len({js.estimate_noise(x, noise="bold").kind == "white" for x in batch[:2]}) == 2
    expected = js.denoise(batch, method=SOFT, noise="bold")
    accelerator()
    np.testing.assert_allclose(js.denoise(batch, method=SOFT, noise="bold"), expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((900, 64, 64), {}),
        ((900, 64, 64), {"noise": "poisson"}),
        ((15000, 16, 16), {"noise": "gaussian"}),
        ((900, 16, 16, 16), {"noise": "rician", "spatial_dims": 3}),
    ],
)
def test_estimating_in_a_batch_of_15_megabytes_fits_a_card(shape, options, accelerator):
    accelerator()
    x = jax.ShapeDtypeStruct(shape, np.float32)
    assert needed_bytes(lambda x: js.denoise(x, method=SOFT, **options), x) < CARD / 3


@pytest.mark.slow
def test_the_gradient_of_a_batch_is_the_sum_of_its_images(rng):
    model, batch = small("cascade-deep"), np.float32(rng.normal(100, 30, (4, 8, 11)))
    gradient = jax.jit(jax.grad(lambda model, x: jnp.square(model(x, 20.0) - 100).sum()))
    found, each = gradient(model, batch), [gradient(model, image) for image in batch]
    for name, weight in found.weights.items():
        expected = sum(one.weights[name] for one in each)
        np.testing.assert_allclose(weight, expected, atol=1e-3 * abs(expected).max())


def test_with_a_tile_sizes_share_code_on_an_accelerator(accelerator, compilations):
    accelerator()
    SOFT(np.eye(9), 1, tile=16)
    compilations.clear()
    for shape in [(11, 12), (40, 9), (3, 20, 21)]:
        SOFT(np.ones(shape), 1, tile=16)
    assert compilations == []


def test_a_large_stack_goes_in_portions(accelerator, compilations, monkeypatch, rng):
    stack, sigmas = np.float32(rng.normal(0, 9, (2, 4, 10, 10))), rng.uniform(1, 9, (2, 4))
    expected = SOFT(stack, sigmas)
    accelerator()
    monkeypatch.setattr(_memory, "MOST_UPLOADED_SAMPLES", 300)
    compilations.clear()
    np.testing.assert_allclose(SOFT(stack, sigmas), expected, atol=1e-4)
    assert len(compilations) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.uint8, np.complex64])
def test_an_array_on_the_device_needs_two_programs(dtype, accelerator, compilations, rng):
    image = rng.uniform(0, 200, (2, 9, 11, 2)).astype(dtype)
    arguments = image, np.float32([5, 9]), rng.random((2, 9, 11)) > 0.1

    def denoise(image, sigma, mask):
        return js.denoise(image, sigma, mask=mask, method=SOFT, channel_axis=-1)

    expected, on_device = denoise(*arguments), jax.device_put(arguments)
    accelerator()
    compilations.clear()
    result = denoise(*on_device)
    assert len(compilations) <= 2
    np.testing.assert_allclose(result, expected, atol=1e-3)


def test_bad_values_on_the_device_are_refused(accelerator):
    accelerator()
    image = jnp.ones((9, 9))
    with pytest.raises(ValueError, match="1 NaN"):
        SOFT(image.at[2, 3].set(jnp.nan), 1)
    with pytest.raises(ValueError, match="sigma must be finite and not negative"):
        SOFT(image, -jnp.ones(()))
    assert jnp.isnan(SOFT(image.at[2, 3].set(jnp.nan), 1, mask=np.eye(9) > 0)).sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0, 1])
def test_noise_is_found_on_the_device_in_a_few_programs(
    radius, accelerator, compilations, camera, rng
):
    noise = ndimage.gaussian_filter(rng.normal(size=(96, 96)), radius)
    image = np.float32(camera[80:176, 200:296] + 9 * noise / noise.std())
    expected, on_device = js.denoise(image, method=SOFT), jax.device_put(image)
    accelerator()
    compilations.clear()
    result = js.denoise(on_device, method=SOFT)
    assert len(compilations) <= 3
    np.testing.assert_allclose(result, expected, atol=0.02)


def test_a_gradient_is_the_same_with_an_accelerators_tiles(accelerator, monkeypatch, rng):
    image = np.float32(rng.normal(0, 9, (70, 70)))

    def gradient():
        return jax.grad(jax.jit(lambda model, x: jnp.sin(model(x, 9.0)).sum()), (0, 1))(SOFT, image)

    expected = gradient()
    accelerator()
    jax.clear_caches()
    monkeypatch.setattr(_memory, "device_bytes", lambda: 3_000_000)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=2e-3, rtol=1e-3), gradient(), expected
    )


def test_the_command_gives_the_same_stack_on_an_accelerator(accelerator, rng, tmp_path):
    stack = np.float32(rng.normal(100, np.arange(1, 6)[:, None, None], (5, 20, 20)))
    stack[2, 3, 4] = np.nan
    tifffile.imwrite(tmp_path / "in.tif", stack)

    def denoised(name):
        arguments = [str(tmp_path / "in.tif"), "-o", str(tmp_path / name), "--method", "soft"]
        assert cli.main(["denoise", *arguments]) == 0
        return tifffile.imread(tmp_path / name)

    expected = denoised("one.tif")
    accelerator()
    np.testing.assert_allclose(denoised("together.tif"), expected, atol=1e-3)


def test_files_are_read_while_an_accelerator_works(accelerator, rng, tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    images = np.float32(rng.normal(100, 9, (3, 20, 20)))
    for k, image in enumerate(images):
        tifffile.imwrite(tmp_path / f"in/{k}.tif", image)
    (tmp_path / "in/broken.tif").write_text("no image")
    reads, read, decide = threading.Semaphore(0), cli.Denoise.read, js.decide
    waits = iter([2])

    def once_the_next_is_read(*arguments, **options):
        assert all(reads.acquire(timeout=60) for _ in range(next(waits, 0)))
        return decide(*arguments, **options)

    monkeypatch.setattr(cli.Denoise, "read", lambda *a: (reads.release(), read(*a))[1])
    monkeypatch.setattr(js, "decide", once_the_next_is_read, raising=False)
    accelerator()
    options = ["-o", str(tmp_path / "out"), "--method", "soft", "--sigma", "9"]
    assert cli.main(["denoise", str(tmp_path / "in"), *options]) == 1
    results = [tifffile.imread(tmp_path / f"out/{k}.tif") for k in range(3)]
    np.testing.assert_allclose(results, js.denoise(images, 9, method="soft"), atol=1e-3)


def test_the_default_device_decides(accelerator):
    accelerator()
    with jax.default_device(jax.devices("cpu")[0]):
        assert on_cpu()
    assert not on_cpu()


def test_a_tpu_gets_no_doubles(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with enable_x64():
        for wide, narrow in [(jnp.float64, jnp.float32), (jnp.complex128, jnp.complex64)]:
            x = jax.ShapeDtypeStruct((9, 9), wide)
            assert jax.eval_shape(lambda x: SOFT(x, 1), x).dtype == narrow

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import jaxshrink as js
from jaxshrink.runtime import _tiling
from tests.cli.files import contents

QUICK = ("--method", "generic")


@pytest.fixture
def photo(cli, camera, noisy):
    def write(path, sigma=15, shape=(100, 120)):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        clean = camera[100 : 100 + shape[0], 200 : 200 + shape[1]] / 2 + 60
        Image.fromarray(noisy(clean, sigma).round().astype(np.uint8)).save(path)
        return clean

    return write


def test_the_default_estimates_denoises_and_draws(cli, photo, psnr):
    clean = photo("a.png")
    status, output, _ = cli("denoise", "a.png", "-o", "new/b.png", "--compare")
    assert status == 0
    assert float(re.search(r"sigma (\S+) \(estimated\)", output)[1]) == pytest.approx(15, rel=0.1)
    assert cli("estimate", "a.png")[1].strip().split(": ")[1] in output
    with Image.open("new/b.png") as after, Image.open("new/b.png.compare.png") as drawing:
        assert psnr(after, clean) > 31
        assert drawing.width > 2 * drawing.height


def test_photon_noise(cli, camera, rng, psnr):
    np.save("a.npy", 8.0 * rng.poisson(camera / 8).astype(np.float32))
    output = cli("denoise", "a.npy", "-o", "b.npy", "--noise", "poisson", *QUICK)[1]
    assert float(re.search(r"gain ([\d.]+)", output)[1]) == pytest.approx(8, rel=0.05)
    assert psnr(np.load("b.npy"), camera) > 27


def test_one_bad_file_does_not_stop_a_folder(cli, photo):
    photo("in/a.png"), photo("in/deep/c.bmp")
    Path("in/b.png").write_bytes(b"broken"), Path("in/notes.txt").write_text("stray")
    status, _, errors = cli("denoise", "in", "-o", "in/out", *QUICK)
    assert status == 1
    assert "b.png" in errors
    assert "1 of 3" in errors
    assert "1 of 3" in cli("denoise", "in", "-o", "in/out", "--overwrite", *QUICK)[2]
    assert set(contents("in/out")) == {"a.png", "deep/c.bmp"}


def test_nothing_is_replaced_unasked(cli, photo):
    photo("a.png")
    before = Path("a.png").read_bytes()
    status, _, errors = cli("denoise", "a.png", "-o", "a.png", *QUICK)
    assert (status, Path("a.png").read_bytes()) == (1, before)
    assert "--overwrite" in errors
    assert cli("denoise", "a.png", "-o", "a.png", "--overwrite", *QUICK)[0] == 0
    assert Path("a.png").read_bytes() != before


def test_two_inputs_never_share_an_output(cli, photo):
    photo("x/a.png"), photo("y/A.png")
    status, _, errors = cli("denoise", "x", "y/A.png", "-o", "out", "--overwrite")
    assert status == 1
    assert "both go to" in errors
    assert not Path("out").exists()


@pytest.mark.slow
def test_many_sizes_share_compiled_code(cli, photo, compilations):
    for i in range(50):
        photo(f"in/{i}.png", shape=(70 + i, 250 - 3 * i))
    assert cli("denoise", "in", "-o", "out", *QUICK)[0] == 0
    # A process's first call also tries which options its compiler knows.
    programs = [name for name in compilations if not re.search("<lambda>|_nothing", name)]
    assert 1 <= len(programs) < 50 / 3


@pytest.mark.slow
@pytest.mark.parametrize("blind", [False, True])
def test_fit_then_use(blind, cli, photo):
    photo("in/a.png", 15 * blind)
    js.save(js.load("soft", threshold=0.2, levels=2), "start.safetensors")
    status, output, _ = cli(
        "fit", "in", "-o", "m.safetensors", "--method", "start.safetensors", *["--blind"] * blind
    )
    assert status == 0
    assert "threshold = " in output
    assert js.load("m.safetensors").threshold > 1
    assert cli("denoise", "in/a.png", "-o", "b.png", "--method", "m.safetensors")[0] == 0
    assert "exists" in cli("fit", "in", "-o", "m.safetensors")[2]


@pytest.mark.slow
def test_adapting_mends_a_poor_denoiser(cli, photo, psnr):
    clean = photo("a.png")
    js.save(js.load("soft", threshold=0.2, levels=2), "poor.safetensors")
    cli("denoise", "a.png", "-o", "plain.npy", "--method", "poor.safetensors")
    cli("denoise", "a.png", "-o", "adapted.npy", "--method", "poor.safetensors", "--adapt")
    assert psnr(np.load("adapted.npy"), clean) > psnr(np.load("plain.npy"), clean) + 3


@pytest.mark.slow
def test_fit_trains_a_cascade_on_few_images_as_the_function_does(cli, photo, key):
    for i in range(4):
        photo(f"in/{i}.png", 0, (40 + i, 40))
    small = js.load("cascade").reinitialised(key, stages=1, width=8, coarse_width=4)
    js.save(small, "small.safetensors")
    command = "fit in -o m.safetensors --method small.safetensors --steps 10 --crop 16"
    status, output, _ = cli(*command.split(), "--from-scratch")
    options = {"sigmas": [15, 25, 50], "steps": 10, "crop": 16, "learning_rate": 3e-3}
    with pytest.warns(RuntimeWarning, match="raise steps"):
        expected = js.fit(small.reinitialised(key), js.dataset("in"), key=key, **options)
    assert status == 3
    assert "validation loss" in output
    assert expected.message in " ".join(output.split())
    jax.tree.map(np.testing.assert_array_equal, js.load("m.safetensors"), expected.denoiser)
    assert not list(Path().glob("*.checkpoint"))


@pytest.mark.parametrize(
    ("flags", "modes"),
    [
        ("", {"soft": "each", "generic": "once"}),
        ("--fit-each generic", {"generic": "each"}),
        ("--fit-once soft", {"soft": "once"}),
        ("--fit-once", {"soft": "each"}),
    ],
)
def test_a_sweep_fits_a_method_as_it_was_asked_to(flags, modes, cli, monkeypatch):
    def refuse(*_, fit, **__):
        raise ValueError(fit)

    monkeypatch.setattr(js, "sweep", refuse)
    command = f"sweep --methods soft generic --train-images 1 {flags}"
    assert str(modes) in cli(*command.split())[2]


@pytest.mark.slow
def test_a_fit_leaves_the_checkpoint_of_another(cli, photo):
    photo("in.png", 0, (16, 16))
    Path("m.safetensors.checkpoint").write_text("hours of training")
    cli("fit", "in.png", "-o", "m.safetensors", "--method", "soft", "--steps", 1)
    assert Path("m.safetensors").exists()
    assert Path("m.safetensors.checkpoint").read_text() == "hours of training"


@pytest.mark.slow
def test_a_fit_keeps_an_output_that_appeared_while_it_ran(cli, photo, monkeypatch):
    def fit_beside_another(*arguments, **options):
        Path("m.safetensors").write_text("the other's result")
        return fit(*arguments, **options)

    fit = js.fit
    monkeypatch.setattr(js, "fit", fit_beside_another)
    photo("in.png", 0, (16, 16))
    errors = cli("fit", "in.png", "-o", "m.safetensors", "--method", "soft", "--steps", 1)[2]
    assert "--overwrite" in errors
    assert Path("m.safetensors").read_text() == "the other's result"


@pytest.mark.slow
def test_sweep(cli, photo):
    for i in range(4):
        photo(f"in/{i}.png", 0)
    command = [
        "sweep",
        "--train",
        "in",
        "--sigmas",
        10,
        30,
        "--methods",
        "generic",
        "--levels",
        2,
        "--crop",
        32,
    ]
    status, output, _ = cli(*command)
    assert status == 0
    assert "alpha" in output
    assert cli(*command)[1] == output
    assert "other settings (key" in cli(*command, "--seed", 1)[2]


def test_methods_lists_the_catalogue(cli):
    assert [line.split()[0] for line in cli("methods")[1].splitlines()[2:]] == list(js.methods())


def test_methods_marks_the_default(cli):
    marked = [line.split()[0] for line in cli("methods")[1].splitlines() if "The default" in line]
    assert marked == ["cascade-deep"]


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("denoise absent.png -o b.png", "no file or folder"),
        ("denoise empty -o out", "no images"),
        ("denoise a.png -o b.gif", "format"),
        ("denoise a.png -o b.png --sigma -1", "negative"),
        ("denoise a.png -o b.png --method bm3d", "unknown method"),
        ("denoise a.png -o b.png --gain 2", "--noise poisson"),
        ("denoise a.png -o b.png --volume", "no depth"),
        ("denoise a.png a.png -o a.png", "need a folder"),
        ("estimate bad/a.png", "cannot read"),
        ("fit empty -o m.safetensors", "no images"),
        ("fit a.png -o m.safetensors --method hard --blind", "continuous"),
        ("sweep --train absent", "no folder"),
        ("sweep --test empty", "no images"),
        ("sweep --train embedded --test bad", "cannot read"),
        ("sweep --methods bm3d", "unknown method"),
        ("sweep --fit-each tv", "unknown method to fit"),
        ("sweep --fit-each soft --fit-once soft", "both hold soft"),
        ("sweep --sigmas 10 -5", "negative"),
        ("sweep --out bad", "not a sweep's"),
        ("sweep --processes 2", "go together"),
    ],
)
def test_a_mistake_gets_one_line(args, cause, cli, photo):
    photo("a.png"), Path("empty").mkdir(), Path("bad").mkdir(), Path("bad/a.png").write_text("?")
    status, _, errors = cli(*args.split())
    assert (status, len(errors.splitlines())) == (1, 1)
    assert cause in errors


def test_help_loads_no_jax(python):
    for command in ([], ["denoise"], ["sweep"]):
        done = python("-X", "importtime", "-m", "jaxshrink", *command, "--help")
        assert "usage" in done.stdout
        assert re.findall(r"\| +(jax|numpy|tyro)$", done.stderr, re.MULTILINE) == ["tyro"]


@pytest.mark.slow
def test_compiled_code_is_kept_between_runs(python, photo, tmp_path):
    photo("a.png")
    command = [
        "-m",
        "jaxshrink",
        "denoise",
        tmp_path / "a.png",
        "-o",
        tmp_path / "b.png",
        "--overwrite",
        *QUICK,
    ]
    env = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    assert python(*command, **env).stderr == ""
    second = python(*command, **env, JAX_LOG_COMPILES="1").stderr
    assert re.search(r"cache hit for 'jit_denoise_raw_tile", second)


@pytest.mark.slow
def test_a_photographs_noise_is_found_named_and_removed(cli, astronaut, key, psnr):
    clean = astronaut[40:168, 160:288]
    noisy = np.asarray(js.noise.Camera().corrupt(key, clean, 12.0)).round().astype(np.uint8)
    Image.fromarray(noisy).save("a.png")
    scores = {}
    for name, *flags in [("auto",), ("weak", "--strength", 0.3), ("none", "--strength", 0)]:
        status, out, _ = cli("denoise", "a.png", "-o", f"{name}.png", *flags)
        assert (status, "the noise is correlated" in out) == (0, True)
        scores[name] = psnr(np.asarray(Image.open(f"{name}.png")), clean)
    assert scores["auto"] - 1 > scores["weak"] > scores["none"] == psnr(noisy, clean)
    js.save(js.load("garrote", levels=3, threshold=0.4), "poor.safetensors")
    for name, *flags in [("poor",), ("adapted", "--adapt")]:
        cli("denoise", "a.png", "-o", f"{name}.png", "--method", "poor.safetensors", *flags)
        scores[name] = psnr(np.asarray(Image.open(f"{name}.png")), clean)
    assert scores["adapted"] > scores["poor"] + 2
    assert "level by frequency" in cli("estimate", "a.png")[1]
    assert "--strength must" in cli("denoise", "a.png", "-o", "b.png", "--strength=-1")[2]


def test_a_folder_goes_on_after_running_out_of_memory(cli, photo, monkeypatch):
    real, calls = _tiling.denoise_raw_tile, []

    def exhausted_once(*arguments):
        calls.append(1)
        if len(calls) == 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory\n" + "x\n" * 50)
        return real(*arguments)

    monkeypatch.setattr(_tiling, "denoise_raw_tile", exhausted_once)
    photo("a.png"), photo("b.png")
    status, out, errors = cli("denoise", "a.png", "b.png", "-o", "out", *QUICK)
    assert (status, len(errors.splitlines()), "b.png ->" in out) == (1, 2, True)
    assert re.match(r"error: a.png: out of memory; .*JAX_PLATFORMS=cpu", errors)


@pytest.mark.slow
def test_a_sweep_of_two_folders_grows(cli, camera, noisy):
    for k in range(8):
        clean = camera[100 + 20 * k :, 200:][:24, :24]
        for folder, image in {"clean": clean, "captures": noisy(clean, 15, k)}.items():
            Path(folder).mkdir(exist_ok=True)
            Image.fromarray(image.clip(0, 255).astype(np.uint8)).save(f"{folder}/{k}.png")
    sweep = ["sweep", "--test", "clean", "--noisy", "captures", "--levels", 1, "--out", "run"]
    status, out, _ = cli(*sweep, "--methods", "soft")
    assert (status, " real " in out) == (0, True)
    first = js.load_sweep("run").curve("soft")
    assert first[0] > 26  # The captures have 24.6 dB.
    assert cli(*sweep, "--methods", "soft", "visu", "--metrics", "jaxshrink:mse")[0] == 1
    assert cli(*sweep, "--methods", "soft", "visu", "--metrics", "numpy:vdot")[0] == 0
    grown = js.load_sweep("run")
    assert (grown.curve("soft"), grown.metrics[-1]) == (first, "vdot")
    assert "--test" in cli("sweep", "--noisy", "captures")[2]


@pytest.mark.slow_except("auto")
@pytest.mark.parametrize("noise", ["auto", "bold", "gaussian", "speckle", "poisson", "rician"])
def test_each_slice_gets_what_denoise_gives_it(noise, cli, camera, rng):
    gains = np.array([1, 4, 9])[:, None, None]
    stack = np.float32(gains * rng.poisson(camera[100:164, 200:264] / gains + 1))
    np.save("a.npy", stack)
    options = ["--noise", noise, "--method", "soft", "--strength", 0.8]
    assert cli("denoise", "a.npy", "-o", "b.npy", *options)[0] == 0
    expected = js.denoise(stack, method="soft", noise=noise, strength=0.8)
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-3)

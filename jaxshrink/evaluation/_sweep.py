"""Fitting and scoring denoisers over a range of noise levels."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxshrink._checks import check_choice, check_count
from jaxshrink._keys import key_data
from jaxshrink.data import content_digest
from jaxshrink.evaluation._folder import Folder
from jaxshrink.evaluation._methods import PlainFunction, fit_modes, labelled_models
from jaxshrink.evaluation._report import write_report
from jaxshrink.evaluation._result import SweepResult
from jaxshrink.evaluation._runner import Runner
from jaxshrink.evaluation._scores import Benchmark
from jaxshrink.fitting import Images, checked_sigmas, warn_if_signals
from jaxshrink.noise import NoiseModel
from jaxshrink.pretrained import Method, noise_model
from jaxshrink.runtime import explain_memory_errors, outside_callers_mesh

MethodOrFunction = Method | Callable[[Any, float], Any]


@outside_callers_mesh()
@explain_memory_errors("pass a smaller chunk_size, or smaller images")
def sweep(
    methods: Mapping[str, MethodOrFunction] | Sequence[MethodOrFunction],
    images: Any,
    sigmas: ArrayLike | Sequence[float],
    *,
    key: Array,
    train: Any = None,
    fit: str | Mapping[str, str] = "each",
    repeats: int = 1,
    baseline: str | None = None,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    noise: str | NoiseModel = "gaussian",
    data_range: float | None = None,
    chunk_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    notes: Mapping[str, Any] | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> SweepResult:
    """Score denoisers on clean images with added noise. All of them see the same noise.

    Args:
        methods: denoisers, names or saved files by label, or just a list of names. Any
            function `(noisy, sigma)` is a method too: it gets a NumPy array and a float.
        images: the clean test images: a list, an array or a `dataset`.
        sigmas: the noise levels, in the images' units.
        key: fixes the noise.
        train: clean images to fit on first. Without them nothing is fitted.
        fit: "each" fits for each σ, "once" for all together, and "no" not at all. A mapping
            says it by label, and labels that it leaves out are not fitted.
        repeats: how many times the noise is drawn for each image.
        baseline: the label that the others are compared with; by default the first.
        channel_axis: the channel axis of each image.
        spatial_dims: 1 for signals and 3 for volumes, as in `fit`.
        noise: the noise model, as in `denoise`.
        data_range: for PSNR and SSIM. By default that of 8- or 16-bit images. For others, their
            span is taken, with a warning.
        chunk_size: how many images are in memory at once. It does not change the result.
        out: a folder for tables, fitted denoisers and a report. The same call resumes from it,
            and `load_sweep` reads it back.
        notes: any JSON to keep in the folder's run.json.
        progress: called with the label and σ after each score.

    >>> import jax
    >>> import jaxshrink as js
    >>> images = js.dataset("embedded", "test", crop=32, limit=2)
    >>> first, second = sweep(["generic"], images, [10, 50], key=jax.random.key(0)).curve("generic")
    >>> bool(first > second)
    True
    """
    test, noise = Images(images, channel_axis, spatial_dims), noise_model(noise)
    warn_if_signals(images, channel_axis, spatial_dims)
    training = None if train is None else Images(train, channel_axis, test.dims)
    sigma_list = tuple(dict.fromkeys(checked_sigmas(sigmas)))
    check_count("repeats", repeats)
    models = labelled_models(methods, test, noise)
    modes = fit_modes(fit, models)
    if training is None:
        modes = dict.fromkeys(models, "no")
    if baseline is not None:
        check_choice("baseline", baseline, models)
    data_range = test.data_range(data_range)
    benchmark = Benchmark(test, noise, key_data(key), int(repeats), data_range, chunk_size)

    settings = {
        "methods": list(models),
        "fit": modes,
        "sigmas": sigma_list,
        "repeats": benchmark.repeats,
        "key": benchmark.key.tolist(),
        "noise": repr(noise),
        "data_range": benchmark.data_range,
        "spatial_dims": test.dims,
    }
    if out is None:
        folder = Folder.new(None, settings, {})
    else:
        settings["test_images"] = content_digest(test)
        settings["train_images"] = training and content_digest(training)
        folder = Folder.open(Path(out), settings, models, dict(notes or {}))
    folder.run["baseline"] = baseline

    scored: dict[str, dict[float, Any]] = {name: {} for name in models}
    for name, start in models.items():
        runner = Runner(name, benchmark, training, folder)
        for sigma, model in runner.run(start, modes[name], sigma_list):
            scored[name][sigma] = model.function if isinstance(model, PlainFunction) else model
            if progress:
                progress(name, sigma)
    result = folder.result(scored)
    if folder.writes:
        middle = sorted(sigma_list)[len(sigma_list) // 2]
        fitted = {name: scored[name][middle] for name in models if modes[name] != "no"}
        write_report(folder, result, benchmark, models | fitted, middle)
        folder.write_details(getattr(images, "names", [""] * len(test)))
        folder.flush()
    return result

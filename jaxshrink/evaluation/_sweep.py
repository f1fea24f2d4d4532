"""Fitting and scoring denoisers over a range of noise levels."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink import fitting
from jaxshrink._checks import check_choice
from jaxshrink._keys import key_data
from jaxshrink.denoisers import Denoiser
from jaxshrink.evaluation._folder import Folder
from jaxshrink.evaluation._metrics import check_range
from jaxshrink.evaluation._report import write_report
from jaxshrink.evaluation._result import SweepResult
from jaxshrink.evaluation._scores import mean_scores
from jaxshrink.fitting import Examples, Images, noise_levels
from jaxshrink.io import content_digest, fingerprint, nominal_range
from jaxshrink.noise import NoiseModel, noise_model
from jaxshrink.pretrained import Method, for_data
from jaxshrink.runtime import explain_memory_errors, outside_callers_mesh


@outside_callers_mesh()
@explain_memory_errors("pass a smaller chunk_size, or smaller images")
def sweep(
    methods: Mapping[str, Method] | Sequence[str],
    images: Any,
    sigmas: ArrayLike | Sequence[float],
    *,
    key: Array,
    train: Any = None,
    fit: str | Mapping[str, str] = "each",
    channel_axis: int | None = None,
    noise: str | NoiseModel = "gaussian",
    data_range: float | None = None,
    chunk_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    notes: Mapping[str, Any] | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> SweepResult:
    """Score denoisers on clean images with added noise. All of them see the same noise.

    Args:
        methods: denoisers, names or saved files by label, or just a list of names.
        images: the clean test images: a list, an array or a `dataset`.
        sigmas: the noise levels, in the images' units.
        key: fixes the noise.
        train: clean images to fit on first. Without them nothing is fitted.
        fit: "each" fits for each σ, "once" for all together, and "no" not at all. A mapping
            says it by label, and labels that it leaves out are not fitted.
        channel_axis: the channel axis of each image.
        noise: the noise model, as in `denoise`.
        data_range: for PSNR and SSIM. By default that of 8- or 16-bit images, else their span.
        chunk_size: how many images are in memory at once. It does not change the result.
        out: a folder for tables, fitted denoisers and a report. The same call resumes from it.
        notes: any JSON to keep in the folder's run.json.
        progress: called with the label and σ after each score.

    >>> import jaxshrink as js
    >>> images = js.dataset("embedded", "test", crop=32, limit=2)
    >>> first, second = sweep(["generic"], images, [10, 50], key=jax.random.key(0)).curve("generic")
    >>> bool(first > second)
    True
    """
    test, noise = Images(images, channel_axis), noise_model(noise)
    levels = tuple(dict.fromkeys(noise_levels(sigmas)))
    if not isinstance(methods, Mapping):
        methods = {
            os.fspath(name): name for name in ([methods] if isinstance(methods, str) else methods)
        }
    if not methods:
        raise ValueError("there are no methods to sweep; name at least one")
    models = {str(name): for_data(method, test.channels) for name, method in methods.items()}
    modes = (
        dict.fromkeys(models, fit)
        if isinstance(fit, str)
        else dict.fromkeys(models, "no") | dict(fit)
    )
    for name, mode in modes.items():
        check_choice("method to fit", name, models)
        check_choice("fit", mode, ("each", "once", "no"))
    training = None if train is None else Images(train, channel_axis)
    if training is None:
        modes = dict.fromkeys(models, "no")
    data_range = _range_of(test) if data_range is None else float(data_range)
    check_range(data_range)
    test_key = key_data(key)
    train_key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(test_key)), 2**31 - 1)

    folder = None
    if out is not None:
        settings = {
            "methods": list(models),
            "denoisers": [fingerprint(model) for model in models.values()],
            "fit": modes,
            "sigmas": levels,
            "key": test_key.tolist(),
            "noise": repr(noise),
            "data_range": data_range,
            "test_images": content_digest(test),
            "train_images": training and content_digest(training),
        }
        folder = Folder(Path(out), settings, dict(notes or {}))
        _agree(len(folder.run["fits"]) + len(folder.run["results"]))
        folder.flush()
    unconverged = []

    def fitted(name: str, start: Denoiser, sigma: float | None) -> Denoiser:
        if not (found := folder and folder.fitted(name, sigma, start)):
            chosen = levels if sigma is None else [sigma]
            result = fitting.fit(
                start, training, sigmas=chosen, key=train_key, noise=noise, chunk_size=chunk_size
            )
            found = result.denoiser, result.converged
            if folder:
                folder.add_fit(name, sigma, result)
        if not found[1]:
            unconverged.append((name, sigma))
        return found[0]

    rows, denoisers = [], {name: dict[float, Denoiser]() for name in models}
    for name, model in models.items():
        model = fitted(name, model, None) if modes[name] == "once" else model
        for sigma in levels:
            if modes[name] == "each":  # The fit for the previous σ is a close start.
                model = fitted(name, model, sigma)
            if not (row := folder and folder.score(name, sigma)):
                examples = Examples(test, [sigma], test_key, chunk_size)
                row = {"method": name, "sigma": sigma} | mean_scores(
                    model, examples, noise, data_range
                )
                if folder:
                    folder.add_score(row)
            rows.append(row)
            denoisers[name][sigma] = model
            if progress:
                progress(name, sigma)
    result = SweepResult(
        sigmas=levels,
        rows=tuple(rows),
        denoisers=denoisers,
        unconverged=tuple(unconverged),
        data_range=data_range,
    )
    if folder and folder.writes:
        write_report(folder, result, test[0], noise, test_key)
    return result


def _range_of(images: Images) -> float:
    known = getattr(images.source, "data_range", None) or nominal_range(images[0].dtype)
    return known or max(float(x.max()) for x in images) - min(float(x.min()) for x in images) or 1.0


def _agree(finished: int) -> None:
    """Processes that resumed at different points would wait for each other for ever."""
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        if np.ptp(process_allgather(np.int32(finished))):
            raise ValueError("the processes see different results; put `out` on a shared disk")

"""Fitting a denoiser to clean images."""

import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._checks import check_choice, check_count
from jaxshrink._keys import key_data
from jaxshrink.denoisers import Denoiser, Slice
from jaxshrink.fitting import _batch
from jaxshrink.fitting._chunks import Example, Examples
from jaxshrink.fitting._descent import Checkpoint, descend
from jaxshrink.fitting._images import Images, noise_levels
from jaxshrink.fitting._least_squares import least_squares
from jaxshrink.fitting._objective import Objective, SquaredError
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.fitting._soap import default_optimizer
from jaxshrink.fitting._stein import has_jumps
from jaxshrink.io import content_digest, fingerprint, random_crop
from jaxshrink.noise import Gaussian, NoiseModel, noise_model
from jaxshrink.pretrained import Method, for_data
from jaxshrink.runtime import explain_memory_errors, outside_callers_mesh

OPTIMIZERS = ("lbfgs", "optax-lbfgs", "search", "least-squares", "descent")
TOLERANCE = 3e-4


@outside_callers_mesh()
@explain_memory_errors("pass a smaller chunk_size, batch_size or crop, or smaller images")
def fit(
    model: Method,
    images: Any,
    *,
    sigmas: ArrayLike | Sequence[float],
    key: Array,
    channel_axis: int | None = None,
    noise: str | NoiseModel = "gaussian",
    optimizer: Any = None,
    steps: int | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    learning_rate: float = 3e-4,
    batch_size: int = 4,
    crop: int = 64,
    validation: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> FitResult:
    """Fit a denoiser's parameters to remove noise that is added to clean images.

    Args:
        model: where to start: a denoiser, a name or a saved file.
        images: a list, an array or a `dataset`. Sizes may differ.
        sigmas: the noise levels, in the images' units. One set of parameters serves them all.
        key: fixes the noise.
        channel_axis: the channel axis of each image.
        noise: the noise model, as in `denoise`.
        optimizer: "lbfgs" (jaxopt), "optax-lbfgs", "search", "least-squares", "descent", or an
            optax transformation for descent. By default slice rules get least squares, models
            with over 1,000 parameters get descent, parameters without a gradient get the
            search, and the rest get "lbfgs".
        steps: the most steps to take; by default 200, or 1,000 of descent.
        chunk_size: how many images are in memory at once. It does not change the result.
        progress: called with the step and its loss.
        learning_rate: descent's peak rate.
        batch_size: how many crops make a step of descent.
        crop: the side of those crops.
        validation: images on which descent picks the parameters to return.
        checkpoint: a file in which descent keeps its state. The same call resumes from it.

    >>> import jaxshrink as js
    >>> images = js.dataset("embedded", "train", crop=32, limit=2)
    >>> result = fit(js.load("soft", threshold=0.3), images, sigmas=[25.0], key=jax.random.key(0))
    >>> result.converged, bool(result.losses[-1] < result.losses[0])
    (True, True)
    """
    data, levels, seed = Images(images, channel_axis), noise_levels(sigmas), key_data(key)
    model, noise = on_host(for_data(model, data.channels)), noise_model(noise)
    examples, progress = Examples(data, levels, seed, chunk_size), progress or no_progress
    if optimizer is None and isinstance(model, Slice) and noise == Gaussian():
        optimizer = "least-squares"
    elif optimizer is None and (is_large(model) or isinstance(model, Slice)):
        optimizer = "descent"
    if optimizer is not None and not hasattr(optimizer, "update"):
        check_choice("optimizer", optimizer, OPTIMIZERS)
    descent = optimizer == "descent" or hasattr(optimizer, "update")
    steps = checked_steps(model, steps, descent=descent)

    if not descent:
        if validation is not None or checkpoint is not None:
            raise ValueError("validation and checkpoint are for descent; pass optimizer='descent'")
        if optimizer != "least-squares":
            flat = _batch.Flat(Objective(model, SquaredError(noise), examples))
            return reported(_minimise(flat, optimizer, steps, progress))
        if not isinstance(model, Slice) or noise != Gaussian():
            raise ValueError("least squares is for slice rules and Gaussian noise; use the default")
        return least_squares(model, examples, progress)

    check_count("batch_size", batch_size)
    check_count("crop", crop)
    loss, validate, store = SquaredError(noise, balanced=True), None, None
    held_out = None if validation is None else Images(validation, channel_axis)
    if held_out is not None:
        # One σ per image, spread over the whole list, keeps validation short.
        picks = np.quantile(
            levels, (np.arange(len(held_out)) + 0.5) / len(held_out), method="nearest"
        )
        validate = Objective(model, loss, Examples(held_out, picks[:, None], seed + 1, chunk_size))
    if checkpoint is not None:
        settings = {
            "start": fingerprint(model),
            "images": content_digest(data),
            "validation": held_out and content_digest(held_out),
            "sigmas": levels,
            "key": seed.tolist(),
            "noise": repr(noise),
            "steps": steps,
            "learning_rate": learning_rate,
            "batch_size": batch_size,
            "crop": crop,
        }
        store = Checkpoint(Path(checkpoint), settings)
    side = min(crop, *(min(shape[:2]) for shape in data.shapes))
    result = descend(
        model,
        loss,
        functools.partial(_random_batch, data, levels, seed, batch_size, side),
        default_optimizer(learning_rate, steps) if optimizer == "descent" else optimizer,
        steps=steps,
        validate=validate and (lambda free: float(validate(free))),
        checkpoint=store,
        progress=progress,
    )
    return reported(result)


def on_host(model: Denoiser) -> Denoiser:
    """Free of the devices and the mesh that its parameters were on."""
    return jax.device_get(model)


def no_progress(step: int, loss: float) -> None:
    pass


def is_large(model: Denoiser) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(model)) > 1000


def checked_steps(model: Denoiser, steps: int | None, *, descent: bool) -> int:
    if not jax.tree.leaves(model):
        raise ValueError("this denoiser has no parameters to fit; give compose() at least one")
    steps = (1000 if descent else 200) if steps is None else steps
    check_count("steps", steps)
    return steps


def reported(result: FitResult) -> FitResult:
    if not result.converged:
        warnings.warn(f"the fit did not converge: {result.message}", RuntimeWarning, stacklevel=5)
    return result


def _minimise(
    flat: _batch.Flat, optimizer: str | None, steps: int, progress: Progress
) -> FitResult:
    if optimizer is None:
        still = flat.loss_and_slope(flat.start)[1] == 0
        blind = still.all() or (still.any() and has_jumps(flat.objective.model))
        optimizer = "search" if blind else "lbfgs"
    if optimizer == "search":
        return _batch.search(flat, steps, TOLERANCE, progress)
    if not flat.loss_and_slope(flat.start)[1].any():
        message = "the gradient is zero, as a hard threshold's is; use optimizer='search'"
        return flat.result(flat.start, [flat.first], False, message)
    library = "jaxopt" if optimizer == "lbfgs" else "optax"
    return _batch.lbfgs(flat, library, steps, TOLERANCE, progress)


def _random_batch(
    images: Images, sigmas: list[float], key: np.ndarray, size: int, side: int, step: int
) -> list[Example]:
    """Random crops in all eight orientations, which depend on the key and the step alone."""
    rng, batch = np.random.default_rng([*key.tolist(), step]), []
    for i in range(size):
        patch = np.rot90(
            random_crop(images[rng.integers(len(images))], side, rng), int(rng.integers(4))
        )
        patch = patch[::-1] if rng.integers(2) else patch
        batch.append(Example(patch, sigmas[rng.integers(len(sigmas))], key, step * size + i, 1))
    return batch

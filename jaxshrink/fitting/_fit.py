"""Fitting a denoiser to clean images."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._checks import check_choice, check_count, warn
from jaxshrink._keys import key_data
from jaxshrink.data import content_digest
from jaxshrink.denoisers import Denoiser, Slice
from jaxshrink.fitting._crops import random_batch
from jaxshrink.fitting._examples import Example, Examples, paired
from jaxshrink.fitting._images import Images, checked_sigmas, warn_if_signals
from jaxshrink.fitting._losses import LOSSES, Supervised
from jaxshrink.fitting._objective import Objective
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.fitting._stale import refresh, refresh_model
from jaxshrink.fitting._stein import has_jumps
from jaxshrink.fitting.optimizers import _full_batch
from jaxshrink.fitting.optimizers._checkpoint import Checkpoint
from jaxshrink.fitting.optimizers._descent import descend
from jaxshrink.fitting.optimizers._least_squares import least_squares
from jaxshrink.fitting.optimizers._soap import default_optimizer
from jaxshrink.noise import Gaussian, NoiseModel
from jaxshrink.pretrained import Method, noise_model
from jaxshrink.runtime import explain_memory_errors, outside_callers_mesh

OPTIMIZERS = ("lbfgs", "optax-lbfgs", "search", "least-squares", "descent")
TOLERANCE = 3e-4


@outside_callers_mesh()
@explain_memory_errors("pass a smaller chunk_size, batch_size or crop, or smaller images")
def fit(
    model: Method,
    images: Any,
    *,
    sigmas: ArrayLike | Sequence[float] | None = None,
    key: Array,
    noisy: Any = None,
    loss: str | Callable[[Array, Array], Array] = "mse",
    data_range: float | None = None,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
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
    """Fit a denoiser's parameters to restore clean images, from added noise or real captures.

    Args:
        model: where to start: a denoiser, a name or a saved file.
        images: the clean ones, as a list, an array or a `dataset`. Sizes may differ.
        sigmas: the noise levels, in the images' units. One set of parameters serves them all.
            With `noisy`, the captures' level or one for each; by default it is estimated.
        key: fixes the noise.
        noisy: a real noisy capture of each image, in place of added noise.
        loss: "mse", "l1", "ssim" (1 - SSIM), or a JAX function of one restored and one clean
            image. If it returns an array, the mean is taken.
        data_range: for "ssim", as in `sweep`.
        channel_axis: the channel axis of each image.
        spatial_dims: 1 for signals and 3 for volumes. By default 2, or 1 for a single axis.
        noise: the noise model, as in `denoise`.
        optimizer: "lbfgs" (jaxopt), "optax-lbfgs", "search", "least-squares", "descent", or an
            optax transformation for descent. By default slice rules get least squares if it
            applies, they and models with over 1,000 parameters otherwise get descent, parameters
            without a gradient get the search, and the rest get "lbfgs".
        steps: the most steps to take; by default 200, or 1,000 of descent.
        chunk_size: how many images are in memory at once. It does not change the result.
        progress: called with the step and its loss.
        learning_rate: descent's peak rate.
        batch_size: how many crops make a step of descent.
        crop: the side of those crops.
        validation: images on which descent picks the parameters to return. With `noisy`, the
            tuple (clean, noisy), or (clean, noisy, sigmas).
        checkpoint: a file in which descent keeps its state. The same call resumes from it.

    >>> import jaxshrink as js
    >>> images = js.dataset("embedded", "train", crop=32, limit=2)
    >>> result = fit(js.load("soft", threshold=0.3), images, sigmas=[25.0], key=jax.random.key(0))
    >>> result.converged, bool(result.losses[-1] < result.losses[0])
    (True, True)
    """
    data = Images(images, channel_axis, spatial_dims)
    seed, noise = key_data(key), noise_model(noise)
    warn_if_signals(images, channel_axis, spatial_dims)
    if noisy is not None:
        examples = paired(data, noisy, sigmas, noise, seed, chunk_size)
    elif sigmas is not None:
        examples = Examples(data, checked_sigmas(sigmas), seed, chunk_size)
    else:
        raise TypeError("fit needs noise; pass sigmas to add it, or real captures as noisy")
    model, progress = starting_model(model, data, noise), progress or no_progress
    error = _checked_loss(loss, noise, data, data_range)
    optimizer = _chosen_optimizer(optimizer, model, error)
    descent = optimizer == "descent" or hasattr(optimizer, "update")
    steps = checked_steps(model, steps, descent=descent)

    if not descent:
        if validation is not None or checkpoint is not None:
            raise ValueError("validation and checkpoint are for descent; pass optimizer='descent'")
        if isinstance(model, Slice) and optimizer == "least-squares":
            return least_squares(model, examples, progress)
        flat = _full_batch.FlatObjective(Objective(model, error, examples))
        return reported(_minimise(flat, optimizer, steps, progress))

    check_count("batch_size", batch_size)
    check_count("crop", crop)
    error = dataclasses.replace(error, balanced=True)
    is_own = optimizer != "descent"
    held_out = None if validation is None else _held_out(validation, examples, sigmas, noise)
    validate = None if held_out is None else Objective(model, error, held_out)
    store = None
    if checkpoint is not None:
        settings = {
            "images": content_digest(data),
            "noisy": examples.captures and content_digest(examples.captures),
            "validation": held_out
            and content_digest(chain(held_out.images, held_out.captures or ())),
            "sigmas": None if sigmas is None else checked_sigmas(sigmas),
            "key": seed.tolist(),
            "noise": repr(noise),
            "loss": loss if isinstance(loss, str) else "function",
            "data_range": error.data_range if loss == "ssim" else None,
            "steps": steps,
            "learning_rate": learning_rate,
            "batch_size": batch_size,
            "crop": crop,
        }
        store = Checkpoint(Path(checkpoint), json.loads(json.dumps(settings)), model, is_own)
    result = descend(
        model,
        error,
        functools.partial(random_batch, examples, batch_size, min(crop, data.shortest_side)),
        optimizer if is_own else default_optimizer(learning_rate, steps),
        steps=steps,
        validate=validate and (lambda params: float(validate(params))),
        checkpoint=store,
        progress=progress,
    )
    return reported(result)


def _checked_loss(
    loss: Any, noise: NoiseModel, data: Images, data_range: float | None
) -> Supervised:
    if not callable(loss):
        check_choice("loss", loss, LOSSES)
        data_range = data.data_range(data_range) if loss == "ssim" else 1.0
        return Supervised(noise, loss, data_range=data_range)
    if type(loss).__hash__ is None:  # Compiled code is looked up by the loss.
        loss = functools.partial(loss)
    error = Supervised(noise, loss, channel_axis=data.channel_axis)
    image = jax.ShapeDtypeStruct(data[0].shape, np.float32)
    refresh(loss, lambda ours, clean: error.of(ours, Example(clean, 1, None, 0, 1)), image, image)
    return error


def _chosen_optimizer(optimizer: Any, model: Denoiser, error: Supervised) -> Any:
    """None is left for a small model, whose gradient decides."""
    solvable = isinstance(model, Slice) and error.noise == Gaussian() and error.measure == "mse"
    if optimizer is None and solvable:
        return "least-squares"
    if optimizer is None:
        return "descent" if is_large(model) or isinstance(model, Slice) else None
    if not hasattr(optimizer, "update"):
        check_choice("optimizer", optimizer, OPTIMIZERS)
    if optimizer == "least-squares" and not solvable:
        raise ValueError(
            "least squares is for slice rules, Gaussian noise and the loss 'mse'; use the default"
        )
    return optimizer


def _held_out(validation: Any, training: Examples, sigmas: Any, noise: NoiseModel) -> Examples:
    key, chunk_size = training.key + 1, training.chunk_size
    if training.captures is None:
        images = training.images.alike(validation, "validation")
        # One σ per image, spread over the whole list, keeps validation short.
        shares = (np.arange(len(images)) + 0.5) / len(images)
        picks = np.quantile(training.sigmas, shares, method="nearest")
        return Examples(images, picks[:, None], key, chunk_size)
    if not isinstance(validation, tuple) or len(validation) not in (2, 3):
        raise ValueError("with noisy, validation needs pairs too; pass the tuple (clean, noisy)")
    if len(validation) == 2 and np.size(sigmas) > 1:
        raise ValueError("each pair has its own sigma; pass validation=(clean, noisy, sigmas)")
    clean, noisy, sigmas, *_ = (*validation, sigmas)
    return paired(training.images.alike(clean, "validation"), noisy, sigmas, noise, key, chunk_size)


def starting_model(method: Method, data: Images, noise: NoiseModel | None = None) -> Denoiser:
    """The method's denoiser, free of the devices and the mesh that its parameters were on."""
    model = jax.device_get(data.denoiser(method, noise))
    refresh_model(model, data[0].shape)
    return model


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
        warn(f"the fit did not converge: {result.message}", RuntimeWarning)
    return result


def _minimise(
    flat: _full_batch.FlatObjective, optimizer: str | None, steps: int, progress: Progress
) -> FitResult:
    if optimizer is None:
        is_zero = flat.loss_and_gradient(flat.start)[1] == 0
        model, dims = flat.objective.model, flat.objective.examples.images.dims
        no_gradient = is_zero.all() or (is_zero.any() and has_jumps(model, dims))
        optimizer = "search" if no_gradient else "lbfgs"
    if optimizer == "search":
        return _full_batch.search(flat, steps, TOLERANCE, progress)
    if not flat.loss_and_gradient(flat.start)[1].any():
        message = "the gradient is zero, as a hard threshold's is; use optimizer='search'"
        return flat.result(flat.start, [flat.first], False, message)
    library = "jaxopt" if optimizer == "lbfgs" else "optax"
    return _full_batch.lbfgs(flat, library, steps, TOLERANCE, progress)

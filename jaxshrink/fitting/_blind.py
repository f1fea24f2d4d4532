"""Fitting a denoiser to noisy images alone."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxshrink._checks import check_count
from jaxshrink._keys import key_data
from jaxshrink.data import random_crop
from jaxshrink.fitting._examples import Example, Examples
from jaxshrink.fitting._fit import (
    TOLERANCE,
    checked_steps,
    is_large,
    no_progress,
    reported,
    starting_model,
)
from jaxshrink.fitting._images import Images, warn_if_signals
from jaxshrink.fitting._objective import Objective
from jaxshrink.fitting._result import FitResult, Progress
from jaxshrink.fitting._stein import SteinRisk, has_jumps
from jaxshrink.fitting.optimizers import _full_batch
from jaxshrink.fitting.optimizers._descent import descend
from jaxshrink.pretrained import Method
from jaxshrink.runtime import explain_memory_errors, outside_callers_mesh

_BLOCK, _CROP, _BATCH = 16, 64, 2


@outside_callers_mesh()
@explain_memory_errors("fit on smaller crops of the images")
def fit_blind(
    model: Method,
    images: Any,
    *,
    sigma: ArrayLike | Sequence[float] | None = None,
    key: Array,
    channel_axis: int | None = None,
    spatial_dims: int | None = None,
    steps: int | None = None,
    learning_rate: float = 1e-4,
    progress: Progress | None = None,
) -> FitResult:
    """Fit a denoiser to images with Gaussian noise, by Stein's unbiased risk estimate.

    A small model is fitted by L-BFGS. One with over 1,000 parameters could learn the noise
    itself, so it takes steps of Adam on three quarters of the pixels, and the rest choose
    what is returned. That is the starting model unless a step does better.

    Args:
        model: where to start: a denoiser, a name or a saved file.
        images: one noisy image, a list or array of them, or a `dataset`.
        sigma: their noise level, or one for each. None estimates it.
        key: fixes the random probes.
        channel_axis: the channel axis of each image.
        spatial_dims: 1 for signals and 3 for volumes, as in `fit`.
        steps: the most steps to take; by default 200.
        learning_rate: Adam's peak rate, for a large model.
        progress: called with the step and its loss.

    Returns:
        As `fit`. The losses estimate the mean squared error.
    """
    data, seed = Images(images, channel_axis, spatial_dims), key_data(key)
    # One image is the usual input here, so only a long and narrow one is in doubt.
    warn_if_signals(images, channel_axis, spatial_dims, least_aspect=4)
    model, progress = starting_model(model, data), progress or no_progress
    steps = checked_steps(model, steps, descent=False)
    if has_jumps(model, data.dims):
        raise ValueError(
            "this denoiser's output jumps with its input, as under a hard threshold, and Stein's "
            "risk estimate holds only for continuous rules; use one such as garrote, or fit to "
            "clean images"
        )
    sigmas = data.own_sigmas(sigma)
    if not is_large(model):
        objective = Objective(model, SteinRisk(), Examples(data, sigmas, seed))
        flat = _full_batch.FlatObjective(objective, scale=float(np.mean(sigmas**2)) / 4)
        # The estimate is rough on the scale of its own sampling error.
        tolerance = max(TOLERANCE, 1 / sum(image.size for image in data) ** 0.5)
        return reported(_full_batch.lbfgs(flat, "jaxopt", steps, tolerance, progress))

    import optax

    check_count("each image's shorter side", side := data.shortest_side, 2 * _BLOCK)
    loss = SteinRisk(masked=True)
    held_out = Images(_Masked(data, True), -1, data.dims)
    validate = Objective(model, loss, Examples(held_out, sigmas, seed + 1))
    result = descend(
        model,
        loss,
        functools.partial(_random_batch, _Masked(data, False), sigmas, seed, min(side, _CROP)),
        optax.adam(optax.cosine_decay_schedule(learning_rate, steps)),
        steps=steps,
        validate=lambda params: float(validate(params)),
        checkpoint=None,
        progress=progress,
    )
    return reported(result)


class _Masked(Sequence[np.ndarray]):
    """Images with a last channel that weights the held-out blocks, or all the others."""

    def __init__(self, images: Images, held_out: bool) -> None:
        self._images, self._held_out = images, held_out

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: Any) -> Any:
        image = self._images[index]
        blocks = [place // _BLOCK for place in np.indices(image.shape[:-1], sparse=True)]
        diagonal = sum(step * block for step, block in enumerate(blocks, 1))
        mask = (np.asarray(diagonal) % 4 == 0) == self._held_out
        return np.concatenate([image, mask[..., None] / mask.mean()], -1).astype(np.float32)


def _random_batch(
    images: _Masked, sigmas: Any, key: np.ndarray, side: int, step: int
) -> list[Example]:
    rng = np.random.default_rng([*key.tolist(), step])
    return [
        Example(random_crop(images[k], side, rng), sigmas[k, 0], key, step * _BATCH + i, 1)
        for i, k in enumerate(rng.integers(len(images), size=_BATCH))
    ]

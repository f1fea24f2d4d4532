"""The batches of stochastic descent."""

import numpy as np

from jaxshrink.data import random_crop
from jaxshrink.fitting._examples import Example, Examples


def random_batch(examples: Examples, size: int, side: int, step: int) -> list[Example]:
    """Random crops, which depend on the key and the step alone."""
    images, captures, key = examples.images, examples.captures, examples.key
    rng, batch = np.random.default_rng([*key.tolist(), step]), []
    for number in range(step * size, (step + 1) * size):
        index = rng.integers(len(images))
        if captures is None:
            patch = _reoriented(random_crop(images[index], side, rng), rng, turn=True)
            sigma = examples.sigmas[rng.integers(len(examples.sigmas))]
            batch.append(Example(patch, sigma, key, number, 1))
        else:
            # Real noise may differ between rows and columns, so a pair is not turned.
            both = np.concatenate([images[index], captures[index]], -1)
            patch = _reoriented(random_crop(both, side, rng), rng, turn=False)
            clean, capture = np.split(patch, 2, -1)
            sigma, noise = examples.sigmas[index, 0], examples.noise_of(index)
            batch.append(Example(clean, sigma, key, number, 1, None, capture, noise))
    return batch


def _reoriented(patch: np.ndarray, rng: np.random.Generator, *, turn: bool) -> np.ndarray:
    """A signal keeps its direction of time, and a volume the order of its axes."""
    dims = patch.ndim - 1
    if dims == 1:
        return patch
    if dims == 2 and turn:
        patch = np.rot90(patch, int(rng.integers(4)))
        return patch[::-1] if rng.integers(2) else patch
    return np.flip(patch, tuple(np.flatnonzero(rng.integers(2, size=dims))))

"""Where the noise of the examples comes from: it is added, or real captures bring it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink._arrays import pad_last
from jaxshrink._checks import check_count
from jaxshrink._keys import key_data
from jaxshrink.decision import decide
from jaxshrink.fitting._examples import Examples
from jaxshrink.fitting._images import Images, checked_sigmas
from jaxshrink.formats import nominal_range
from jaxshrink.noise import (
    HALO,
    Auto,
    Curves,
    Estimating,
    FullDescription,
    Gaussian,
    Measured,
    NoiseModel,
    describe,
    noise_with_correlation,
    sorted_by_filter,
)
from jaxshrink.pretrained import Method, noise_model
from jaxshrink.runtime import Input, Stack, from_opponent, sigma_of_each

_MOST_FRAMES = 8  # of each stack


@dataclasses.dataclass(frozen=True, eq=False)
class FoundNoise(NoiseModel):
    """The parts of a whole image's `Description` that hold for its crops too."""

    sigma: Any
    correlation: Any
    curves: Curves | None
    coarseness: Any

    def describe(self, image: Any, sigma: Any = None, valid: Any = None) -> FullDescription:
        return FullDescription(image, **vars(self))

    def corrupt(self, key: Array, clean: Any, sigma: Any = None) -> Array:
        image = jnp.moveaxis(clean, -1, 0)
        noise = self.sigma * from_opponent(noise_with_correlation(key, self.correlation, image))
        if self.curves is not None:
            noise *= self.curves.sigma_map(
                pad_last(image, [(HALO, HALO)] * (image.ndim - 1), "edge")
            )
        return clean + jnp.moveaxis(noise, 0, -1)

    def as_white(self, sigma: float) -> "FoundNoise":
        """White noise in arrays of the same shapes, so that both can be in one batch."""
        impulse = np.zeros_like(self.correlation)
        impulse[:, *[n // 2 for n in impulse.shape[1:]]] = 1
        curves = self.curves and self.curves._replace(
            sigma=np.ones_like(self.curves.sigma), bias=np.zeros_like(self.curves.bias)
        )
        coarseness = jax.tree.map(np.ones_like, self.coarseness)
        return FoundNoise(np.full_like(self.sigma, sigma), impulse, curves, coarseness)


def without_mean(noise: Any) -> FoundNoise:
    """Stein's estimate is for noise of mean 0. No parameter changes how a mean is taken off."""
    curves = noise.curves and noise.curves._replace(bias=0 * noise.curves.bias)
    return dataclasses.replace(noise, curves=curves)


def chosen_noise(noise: str | NoiseModel, *, is_white: bool) -> NoiseModel:
    """As in `denoise`, "auto" is white Gaussian noise unless there is something to find out."""
    noise = noise_model(noise)
    return Gaussian() if is_white and isinstance(noise, Auto) else noise


def examples_of(
    clean: Images, sigmas: Any, key: Array, noise: NoiseModel, chunk_size: int | None
) -> Examples:
    """With noise of these levels added, or else with a level for each that is not yet known."""
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    levels = np.full((len(clean), 1), None) if sigmas is None else checked_sigmas(sigmas)
    return Examples(clean, levels, key_data(key), noise, chunk_size)


def with_captures(
    examples: Examples, noisy: Any, sigma: Any = None, *, find_noise: bool = True
) -> Examples:
    """Real pairs. Without `sigma`, the denoiser gets the noise that `denoise` would find."""
    clean, captures = examples.images, examples.images.alike(noisy, "noisy")
    if len(captures) != len(clean):
        raise ValueError(
            f"there are {len(captures)} noisy images for {len(clean)} clean ones; pass one for "
            "each, in the same order"
        )
    for index, (ours, theirs) in enumerate(zip(clean.shapes, captures.shapes, strict=True)):
        if ours != theirs:
            raise ValueError(
                f"image {index} is {ours[:-1]} when clean and {theirs[:-1]} when noisy; pass "
                "aligned pairs, in the same order"
            )
    if len({nominal_range(images[0].dtype) for images in (clean, captures)} - {None}) > 1:
        raise ValueError("the noisy and clean images differ in bit depth; convert them to one")
    levels = [None] if sigma is None else checked_sigmas(sigma)
    if len(levels) not in (1, len(clean)):
        raise ValueError(f"{len(levels)} sigmas for {len(clean)} images; pass one, or one for each")
    pairs = dataclasses.replace(
        examples, captures=captures, sigmas=np.resize(np.array(levels), (len(clean), 1))
    )
    # Any other noise model measures each example anew, as one number does not describe its noise.
    is_found_once = isinstance(pairs.noise, Gaussian | Estimating | Measured)
    return with_found_noise(pairs) if find_noise and sigma is None and is_found_once else pairs


def with_found_noise(pairs: Examples) -> Examples:
    """With what `denoise` makes of each capture's noise, which then holds for every crop."""
    clean, captures = pairs.images, pairs.captures
    assert captures is not None
    if captures.is_complex and not isinstance(pairs.noise, Auto | Gaussian):
        raise ValueError("complex images are fitted here for white noise; pass noise='gaussian'")
    levels, mosaics, uneven, changed = [], set(), {}, {}
    for index, (capture, [sigma]) in enumerate(zip(captures, pairs.sigmas, strict=True)):
        if np.iscomplexobj(capture):
            given = Input.of(capture, **captures.axes)
            levels.append(sigma or float(sigma_of_each(Gaussian(), given)))
            continue
        image = np.moveaxis(capture, -1, 0).astype(np.float32)
        found = describe(pairs.noise, image, None if sigma is None else np.float32(sigma))
        found = found.as_white() if found.white > 0.5 else found
        levels.append(float(np.sqrt(np.mean(np.square(found.sigma)))))
        if found.image is not image:
            changed[index] = np.moveaxis(np.asarray(found.image), 0, -1)
        if found.mosaic:
            mosaics.add(index)
        if found.correlation is not None:
            level = found.sigma
            if found.curves is not None:  # A crop does not know its place in the image.
                level = np.sqrt(np.mean(level**2, tuple(range(1, image.ndim)), keepdims=True))
            parts = (level, found.correlation, found.curves, found.coarseness)
            uneven[index] = FoundNoise(*jax.tree.map(np.float32, parts))
    if 0 in levels:
        raise ValueError(
            f"noisy image {levels.index(0)} shows no noise; leave it out, or give the level"
        )

    def target(index: int) -> np.ndarray:
        """A raw frame's pixels are sorted by their colour filters, and so are its target's."""
        planes = np.moveaxis(clean[index], -1, 0)
        return np.moveaxis(sorted_by_filter(planes, index in mosaics), 0, -1)

    noises = None
    if template := next(iter(uneven.values()), None):
        noises = [uneven.get(k) or template.as_white(sigma) for k, sigma in enumerate(levels)]
    white = [index for index in range(len(captures)) if index not in uneven]
    typical = max(list(uneven), white, key=len)[0]
    return dataclasses.replace(
        pairs,
        images=clean.derived(target),
        captures=captures.derived(lambda k: changed.get(k, captures[k])),
        sigmas=np.array(levels)[:, None],
        noises=noises,
        typical=typical,
        typical_noise=uneven.get(typical),
    )


def frames_as_pairs(
    method: Method, images: Any, sigma: Any, key: Array, noise: NoiseModel, **axes: Any
) -> Examples:
    """Exposures of one scene, as in Noise2Noise: the other frames serve as the clean image."""
    axes_of_a_frame = (axes["spatial_dims"] or 2) + (axes["channel_axis"] is not None)
    holds_stacks = isinstance(images, list | tuple) and np.ndim(images[:1]) > axes_of_a_frame + 1
    noisy, targets, levels = [], [], []
    for item in images if holds_stacks else [images]:
        decision = decide(item, sigma, method=method, noise=noise, **axes)
        if (given := decision._given).complex is not None:
            raise ValueError("complex frames cannot be each other's targets; leave out frame_axis")
        layout, frames = given.layout, jax.device_get(given.batch())
        if len(layout.batch) > 1 or given.count < 2:
            raise ValueError(
                f"a stack needs two frames or more on its one axis of frames, not {layout.batch}; "
                "check frame_axis and channel_axis, and pass several stacks as a list"
            )
        stack = Stack(decision._job, frames)
        for number in range(0, given.count, -(-given.count // _MOST_FRAMES)):
            noisy.append(frames.image[number])
            targets.append(np.asarray(stack.target(number)))
            if sigma is not None:
                levels.append(float(frames.sigma[number].mean()))
    clean = Images.of(targets, 0, targets[0].ndim - 1)
    return with_captures(examples_of(clean, None, key, noise, None), noisy, levels or None)

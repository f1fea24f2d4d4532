"""Asking a noise model about the caller's data: with NumPy on the host, or else in one program."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshrink._arrays import AnyArray, is_staged
from jaxshrink.noise import (
    Estimating,
    FullDescription,
    Measured,
    NoiseModel,
    describe,
    mosaic_share,
    without_unused,
)
from jaxshrink.runtime import _devices
from jaxshrink.runtime._compile import tuned_jit
from jaxshrink.runtime._input import Input, Item
from jaxshrink.runtime._memory import estimates_per_step, explain_memory_errors, is_uploaded_whole
from jaxshrink.runtime._missing import fill_missing

_PAIRS = 3  # So many pairs of frames show a stack's noise.


def describe_noise(noise: NoiseModel, item: Item) -> FullDescription:
    image, valid = fill_missing(item.image, item.valid)
    sigma = item.sigma
    if sigma is not None and sigma.size == 1:
        sigma = sigma.reshape(())
    described = describe(noise, image, sigma, valid)
    return described.replace(valid=valid) if described.valid is None else described


def measured_in(noise: Estimating, given: Input) -> Measured:
    """The noise of a single item, or of the frames of one stack."""
    return (
        _asked(_of_item, noise, given)[0] if given.count == 1 else _asked(_of_frames, noise, given)
    )


def noise_found_in(noise: Estimating, given: Input) -> NoiseModel:
    """For a single item. One that may or may not be a mosaic is left to both readings."""
    measured, mosaic = jax.device_get(_asked(_of_item, noise, given))
    if 0 < mosaic < 1:
        return noise
    # What the noise turns out not to need is then not even compiled.
    return measured if given.on_host else without_unused(measured)


def _asked(question: Callable[[Estimating, Input], Any], noise: Estimating, given: Input) -> Any:
    if given.on_host and not is_staged():
        return question(noise, given)
    return _asked_on_device(question, noise, given.for_device())


@tuned_jit("question")
def _asked_on_device(question: Callable[..., Any], noise: Estimating, given: Input) -> Any:
    return _devices.with_automatic_sharding(question, noise, given, like=jnp.zeros(()))


def _of_item(noise: Estimating, given: Input) -> tuple[Measured, AnyArray]:
    """The noise, and how surely the item is a mosaic."""
    [(_, item)] = given.items()
    image, valid = fill_missing(item.image, item.valid)
    mosaic = mosaic_share(image)
    return noise.measure(image, valid, mosaic > 0.5), mosaic


def _of_frames(noise: Estimating, given: Input) -> Measured:
    def frame(number: int) -> tuple[AnyArray, AnyArray | None]:
        index = np.unravel_index(number, given.layout.batch)
        item = jax.tree.map(operator.itemgetter(index), given.batch())
        return fill_missing(item.image, item.valid)

    firsts = sorted({(given.count - 1) * (2 * k + 1) // (2 * _PAIRS) for k in range(_PAIRS)})
    return noise.measure_frames([[frame(k), frame(k + 1)] for k in firsts])


def sigma_of_each(noise: NoiseModel, given: Input) -> AnyArray:
    """The level that the noise model estimates for each item."""
    if not given.on_host or is_staged() or (given.count > 1 and is_uploaded_whole(given.image)):
        return _sigmas_on_device(noise, given.for_device())
    with _devices.outside_callers_mesh(), explain_memory_errors("pass smaller images"):
        return np.reshape([_sigma(noise, item) for _, item in given.items()], given.layout.batch)


def _sigma(noise: NoiseModel, item: Item) -> AnyArray:
    return describe_noise(noise, item).parameters["sigma"]


@tuned_jit()
def _sigmas_on_device(noise: NoiseModel, given: Input) -> AnyArray:
    def run(noise: NoiseModel, given: Input) -> AnyArray:
        each = functools.partial(_devices.map_items, functools.partial(_sigma, noise))
        at_once = 1 if _devices.on_cpu() else estimates_per_step(given.layout)
        return _devices.map_batch(each, given.batch(), given.layout.batch, at_once)

    # Any value per item shows how the results are to be sharded.
    arranged = given.layout.arrange(given.image)
    per_item = jnp.max(arranged, tuple(range(len(given.layout.batch), arranged.ndim)))
    return _devices.with_automatic_sharding(run, noise, given, like=per_item)

"""A small attention network that estimates the noise from the windows' features.

Texture and noise differ in how their energy is spread over frequencies, channels and windows.
Every window votes on every cell's noise power, and the network learns the votes' weights.
Each layer is a matrix whose last row is the bias; experiments/train_noise_reader.py has the sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink._arrays import EXACT
from jaxshrink.noise.estimation._features import Features

Weights = dict[str, Array]


class Prediction(NamedTuple):
    log_power: Float[Array, " cells"]  # over the features' unit²
    log_sigma: Float[Array, "channels knots"]  # over the whole channel's σ
    bias: Float[Array, "channels knots"]  # the noise's mean, over the whole image's σ
    white: Float[Array, ""]  # the log odds that it is white and alike everywhere


def predict(weights: Weights, features: Features) -> Prediction:
    def layer(name: str, *inputs: Array) -> Array:
        rows = jnp.broadcast_shapes(*[x.shape[:-1] for x in inputs])
        x = jnp.concatenate([jnp.broadcast_to(x, rows + x.shape[-1:]) for x in inputs], -1)
        return jnp.matmul(x, weights[name][:-1], precision=EXACT) + weights[name][-1]

    def attention(scores: Array) -> Array:
        return jax.nn.softmax(jnp.where(features.usable[:, None], scores, -1e9), 0)

    statistics = features.statistics.reshape(len(features.statistics), -1)
    windows = jax.nn.silu(layer("embed", features.energies / 3, statistics))
    for turn in ("first", "second"):
        pooled = jnp.matmul(attention(layer(f"{turn}_attend", windows)).T, windows, precision=EXACT)
        overview = jax.nn.silu(layer(f"{turn}_pool", pooled.ravel()))
        windows += jax.nn.silu(layer(f"{turn}_update", windows, overview))

    votes = features.energies + layer("vote", windows)
    power = jnp.sum(attention(layer("trust", windows)) * votes, 0)
    mean = windows.mean(0, where=features.usable[:, None] | ~features.usable.any())
    summary = jax.nn.silu(layer("summarise", overview, mean, power / 3))
    whole = layer("whole", summary)

    trust = jax.nn.sigmoid(layer("knot_trust", windows)) * features.usable[:, None]
    near = features.near * trust[..., None]
    mass = near.sum(0)[..., None]
    total = mass.sum(1, keepdims=True) + 0.05
    local = jnp.einsum("wck,wf->ckf", near, windows, precision=EXACT) / (mass + 0.05)
    own = jnp.einsum("wck,wct->ckt", near, features.statistics, precision=EXACT)
    # What the windows at this brightness show in this channel, and what all of them show.
    evidence = own / (mass + 0.05), own.sum(1, keepdims=True) / total, jnp.sqrt(mass / total + 1e-4)
    channel = jnp.eye(len(mass), dtype=mass.dtype)[:, None]
    knots = jax.nn.silu(layer("knot", summary, local, *evidence, features.places, channel))
    knots = layer("knot_out", knots + jax.nn.silu(layer("knot_update", knots)))
    return Prediction(power + whole[1:], knots[..., 0], knots[..., 1] / 4, whole[0])

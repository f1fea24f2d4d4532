"""A denoiser as a Flax NNX layer."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from jaxshrink import api
from jaxshrink.denoisers import Denoiser
from jaxshrink.pretrained import Method, load
from jaxshrink.runtime._layout import checked_sigma

__all__ = ["Denoise"]


class Denoise(nnx.Module):
    """Denoises NHWC batches. Its parameters stay valid under any optimiser.

    Args:
        model: a name, a saved file or a denoiser.
        sigma: the level for calls that give none. None estimates it for each image.
        learn_sigma: train `sigma` too, starting from the given value.
        frozen: keep the denoiser's parameters out of `nnx.Param`, so that they do not train.

    >>> layer = Denoise("generic", sigma=0.1, learn_sigma=True)
    >>> layer(jnp.ones((2, 8, 8, 3))).shape
    (2, 8, 8, 3)
    """

    def __init__(
        self,
        model: Method,
        *,
        sigma: float | None = None,
        learn_sigma: bool = False,
        frozen: bool = False,
    ) -> None:
        denoiser = load(model)
        if sigma is not None and checked_sigma(sigma).ndim:
            raise ValueError("a layer's sigma is one number; pass one per image in the call")
        if learn_sigma and not sigma:
            raise ValueError("learn_sigma needs a starting value; pass a positive sigma")
        self._structure, self._frozen = jax.tree.structure(denoiser), frozen
        variable = nnx.Variable if frozen else nnx.Param
        values = jax.tree.leaves(denoiser) if frozen else denoiser._to_free()
        self.parameters = nnx.List([variable(jnp.array(value)) for value in values])
        self._sigma = None if sigma is None else float(sigma)
        self.log_sigma = nnx.Param(jnp.log(np.float32(sigma))) if learn_sigma else None

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser with its current parameters, as for `save`."""
        values = [parameter[...] for parameter in self.parameters]
        model = jax.tree.unflatten(self._structure, values)
        return model if self._frozen else model._from_free(values)

    @property
    def sigma(self) -> ArrayLike | None:
        """The level for calls that give none."""
        return self._sigma if self.log_sigma is None else jnp.exp(self.log_sigma[...])

    def __call__(
        self, x: Float[Array, "*batch height width channels"], sigma: ArrayLike | None = None
    ) -> Float[Array, "*batch height width channels"]:
        sigma = self.sigma if sigma is None else sigma
        return api.denoise(x, sigma, method=self.denoiser, channel_axis=-1, spatial_dims=2)

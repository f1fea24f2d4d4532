"""The caller's linear function: checking it, and solving least-squares problems with it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial
from jaxtyping import Array

from jaxshrink._arrays import is_staged, is_traced, materialise, squared
from jaxshrink._pytree import Pytree, static
from jaxshrink.operators import Operator
from jaxshrink.runtime import program_digest

_NOT_LINEAR = (
    "forward is not linear{}; restore needs forward(a x + b y) = a forward(x) + b forward(y), so "
    "leave out clipping, magnitudes and noise, and subtract any offset from observed"
)


class Linear(Pytree):
    """A linear function A of arrays of one shape and dtype: `forward`, divided by `gain`."""

    forward: Callable[[Array], Array]
    gain: Any = 1.0
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()

    def __call__(self, x: Array) -> Array:
        return materialise(self.forward(x) / self.gain)  # XLA would square a tiny gain.

    def adjoint(self, y: Array) -> Array:
        # JAX transposes without conjugating.
        output, transposed = jax.vjp(self, jnp.zeros(self.shape, self.dtype))
        return transposed(y.conj().astype(output.dtype))[0].conj()

    def normalised(self) -> "Linear":
        """With a norm of about 1, from power iteration."""
        # Most operators pass a constant best, and the random part is for those that do not.
        start = jnp.asarray(1 + white_noise(self.shape, self.dtype) / 4)
        rough = dataclasses.replace(
            self, gain=jax.lax.stop_gradient(abs(self.forward(start)).max())
        )

        def iterate(x: Array, _: None) -> tuple[Array, Array]:
            y = rough.adjoint(rough(x))
            norm = jnp.sqrt(jnp.mean(squared(y)))
            return y / norm, norm

        norm = jnp.sqrt(jax.lax.scan(iterate, start, length=8)[1][-1])
        return dataclasses.replace(self, gain=rough.gain * norm)

    def nearest(
        self, y: Array, guess: Array, penalty: Callable[[Array], Array], steps: int = 30
    ) -> Array:
        """The x with the least |A x - y|² + dᵀ penalty(d), where d is x - guess."""

        def matrix(change: Array) -> Array:
            return self.adjoint(self(change)) + penalty(change)

        return guess + cg(matrix, self.adjoint(y - self(guess)), tol=1e-3, maxiter=steps)[0]


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function that equals any other that does the same, and so shares its compiled code."""

    function: Callable[[Array], Array] = dataclasses.field(compare=False)
    digest: str

    def __call__(self, x: Array) -> Array:
        return self.function(x)


def checked_linear(forward: Any, image: jax.ShapeDtypeStruct, y: Array) -> Linear:
    """Raise unless `forward` is a linear JAX function from such an image to such data."""
    try:
        traced, output = jax.make_jaxpr(lambda x: forward(x), return_shape=True)(image)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError("forward uses NumPy or SciPy; write it with jax.numpy") from error
    except (TypeError, ValueError) as error:
        error.add_note(f"while restore tried forward on the shape {image.shape}; check start")
        raise
    if (shape := getattr(output, "shape", type(output).__name__)) != y.shape:
        raise ValueError(
            f"forward makes the shape {image.shape} into {shape}, and observed has {y.shape}; pass "
            "a start of the image's shape, such as zeros"
        )
    if jnp.iscomplexobj(y) and not jnp.iscomplexobj(output):
        raise ValueError("observed is complex, and forward's result is not; pass a complex start")
    if is_traced(traced.consts):
        _check_operations(forward, image, output)
    else:
        _check_values(forward, image)
    if not isinstance(forward, Operator):
        # Its address does not identify it, since a global that it reads may have changed.
        if not is_staged(traced.consts):
            forward = _Program(forward, program_digest(lambda x, f=forward: f(x), image))
        forward = Partial(forward if isinstance(forward, _Program) else lambda x, f=forward: f(x))
    return Linear(forward=forward, shape=image.shape, dtype=image.dtype)


def _check_values(forward: Callable[[Array], Array], image: jax.ShapeDtypeStruct) -> None:
    x, y = white_noise((2, *image.shape), image.dtype)
    # Two scales, so that clipping shows whatever the image's range is.
    factors = [(0.7, -1.9), (-3000.0, 80000.0)]
    with jax.ensure_compile_time_eval():
        trials = [x, y, *(a * x + b * y for a, b in factors)]
        of_x, of_y, *mixed = jax.device_get([forward(jnp.asarray(trial)) for trial in trials])
    if not of_x.any():
        raise ValueError("forward returns only zeros, so nothing is observed; check its mask")
    for (a, b), found in zip(factors, mixed, strict=True):
        error = abs(found - a * of_x - b * of_y).max() / abs(b * of_y).max()
        if not error < 0.03:  # An accelerator may multiply in bfloat16.
            raise ValueError(_NOT_LINEAR.format(f": it is off by {error:.0%} on a trial"))


def _check_operations(forward: Callable[[Array], Array], image: Any, output: Any) -> None:
    try:
        jax.eval_shape(jax.linear_transpose(lambda x: forward(x), image), output)
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise ValueError(_NOT_LINEAR.format("")) from error


def white_noise(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Of level 1, in each part if it is complex. It is the same on every call."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape), "f")
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)

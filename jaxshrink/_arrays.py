"""Small array helpers that every package shares."""

import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxshrink._platform import platform

# In host memory, on a device, or traced.
AnyArray = np.ndarray | jax.Array
# Accelerators multiply in TF32 or bfloat16 by default, which would break reconstruction.
EXACT = jax.lax.Precision.HIGHEST
# OpenBLAS does a product of up to 2^18 multiplications in one thread. For a larger one it wakes
# others, which then spin for 0.1 s and slow the denoiser by a third. So thin products are split.
_ONE_THREAD = 2**18 - 2**15


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staged(*trees: Any) -> bool:
    """Whether work on them becomes part of someone's program. Under `jit`, even known values do."""
    # Outside a program, naming a value launches nothing.
    return is_traced(trees, checkpoint_name(np.float32(0), "nothing"))


def is_symbolic(size: Any) -> bool:
    """Whether it is an axis's length that `jax.export` leaves open."""
    return export.is_symbolic_dim(size)


def namespace(*trees: Any) -> ModuleType:
    """NumPy unless a JAX array is involved: eager JAX would compile for every new image size."""
    leaves = (x for x in jax.tree.leaves(trees) if type(x) not in (np.ndarray, np.float32, float))
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np


def to_host(tree: PyTree) -> PyTree:
    """Waiting raises a failed allocation's error, where reading the array would end the process."""
    return jax.tree.map(np.asarray, jax.block_until_ready(tree))


def to_host_like(image: AnyArray, result: PyTree) -> PyTree:
    """Fetch the result if the image is a NumPy array. Further work on it then compiles nothing."""
    return result if isinstance(image, jax.Array) or is_traced(result) else to_host(result)


def working_dtype(dtype: Any) -> np.dtype:
    """float64 for 32- and 64-bit integers and doubles if JAX allows it, else float32.

    Complex numbers stay complex. A TPU has no float64.
    """
    dtype = np.dtype(dtype)
    narrow, wide = (np.complex64, np.complex128) if dtype.kind == "c" else (np.float32, np.float64)
    is_wide = dtype.itemsize >= {"i": 4, "u": 4, "c": 16}.get(dtype.kind, 8)
    return jax.dtypes.canonicalize_dtype(wide if is_wide and platform() != "tpu" else narrow)


def single_precision(x: Any) -> type:
    return np.complex64 if np.iscomplexobj(x) else np.float32


def materialise(tree: Any) -> Any:
    """Compute once and store. XLA would recompute a chain of shifts for each use."""
    return jax.lax.optimization_barrier(tree)


def materialise_on_cpu(tree: Any) -> Any:
    """For places where a GPU is as fast without that, and takes fewer launches."""
    return materialise(tree) if platform() == "cpu" else tree


def materialise_gradient(x: jax.Array) -> jax.Array:
    """`materialise_on_cpu` for the backward pass alone."""
    return _with_materialised_tangent(x) if platform() == "cpu" else x


@jax.custom_jvp
def _with_materialised_tangent(x: jax.Array) -> jax.Array:
    return x


@_with_materialised_tangent.defjvp
def _materialise_tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    return primals[0], materialise(tangents[0])


def with_gradient_of(other: Callable[..., PyTree], fn: Callable[..., PyTree]) -> Callable[..., Any]:
    """`fn`, but where a gradient is taken, `other`, which gives the same result in another way."""

    def rule(arguments: Any, changes: Any) -> Any:
        (leaves, structure), tangents = jax.tree.flatten(arguments), jax.tree.leaves(changes)
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def of_moving(values: dict[int, jax.Array]) -> PyTree:
            moved = [values.get(k, x) for k, x in enumerate(leaves)]
            return other(*jax.tree.unflatten(structure, moved))

        return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))

    both = jax.custom_jvp(fn)
    both.defjvp(rule, symbolic_zeros=True)
    return both


def round_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX adopts without a copy."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = round_up(buffer.ctypes.data, 64) - buffer.ctypes.data
    return buffer[start : start + size].view(dtype).reshape(shape)


def map_in_turn(
    fn: Callable[[PyTree], PyTree], items: PyTree, at_once: int | None = None
) -> PyTree:
    """`jax.lax.map`. Over NumPy's arrays it is a loop in Python, which compiles nothing."""
    if namespace(items) is not np:
        return jax.lax.map(fn, items, batch_size=at_once)
    count = len(jax.tree.leaves(items)[0])
    results = [fn(jax.tree.map(operator.itemgetter(k), items)) for k in range(count)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def along(x: Any, axis: int, start: int | None, stop: int | None, step: int = 1) -> Any:
    """`x[start:stop:step]` on one axis."""
    return x[(slice(None),) * (axis % x.ndim) + (slice(start, stop, step),)]


def flat_shifts(offsets: Sequence[tuple[int, ...]], shape: tuple[int, ...]) -> list[int]:
    """How far each offset is in the flattened array of this shape."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return (np.array(offsets) @ strides).tolist()


def trim(x: Any, width: int, dims: int) -> Any:
    """Drop `width` samples from both ends of the last `dims` axes."""
    return x[(..., *[slice(width, n - width) for n in x.shape[x.ndim - dims :]])]


def pad_last(x: Any, widths: list[tuple[int, int]], mode: str = "constant") -> jax.Array:
    """`jnp.pad` on the last `len(widths)` axes."""
    widths = [(0, 0)] * (x.ndim - len(widths)) + widths
    if mode == "constant":  # `jnp.pad` takes several times as long to trace.
        return jax.lax.pad(x, np.zeros((), x.dtype), [(*ends, 0) for ends in widths])
    return jnp.pad(x, widths, mode)


def safe_sqrt(x: Any) -> Any:
    """√max(x, 0), with gradient 0 instead of infinity at 0."""
    xp = namespace(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


def squared(w: Any) -> Any:
    """|w|², also of complex values, with a finite gradient at 0."""
    return jnp.square(w.real) + jnp.square(w.imag) if jnp.iscomplexobj(w) else jnp.square(w)


def displayed(x: Any) -> Any:
    """A real array as it is, and of a complex one the magnitudes."""
    return abs(x) if np.iscomplexobj(x) else x


def centred(x: Any, shape: tuple[int, ...]) -> Any:
    """The middle of the last axes of `x`, with the edges repeated if `shape` is the larger."""
    sizes = x.shape[x.ndim - len(shape) :]
    missing = [max(wanted - n, 0) for wanted, n in zip(shape, sizes, strict=True)]
    if any(missing):
        x = pad_last(x, [(n // 2, n - n // 2) for n in missing], "edge")
    starts = [max(n - wanted, 0) // 2 for wanted, n in zip(shape, sizes, strict=True)]
    return x[(..., *[slice(start, start + n) for start, n in zip(starts, shape, strict=True)])]


def middle(x: Any, side: int, dims: int = 2) -> Any:
    """The central part of the last `dims` axes, of at most this side."""
    return centred(x, tuple(min(n, side) for n in x.shape[x.ndim - dims :]))


def interleave(even: Any, odd: Any, *, axis: int) -> jax.Array:
    """Alternate two arrays' samples along a negative axis."""
    shape = list(even.shape)
    shape[axis] *= 2
    return jnp.stack([even, odd], axis=axis).reshape(shape)


def matmul(a: Any, b: Any) -> Any:
    """`a @ b` in full precision, for arrays of NumPy or JAX."""
    if namespace(a, b) is not np:
        # For a GPU, XLA would draw the arithmetic around a product into its kernel. With long
        # chains of single numbers, as the noise estimate has them, that fails to compile.
        apart: Any = materialise if platform() == "gpu" else lambda x: x
        return apart(jnp.matmul(*apart((a, b)), precision=EXACT))
    is_thin = a.ndim >= b.ndim == 2 and min(a.size, b.size) <= _ONE_THREAD // 8
    if not is_thin or (pieces := a.size * b.shape[1] // _ONE_THREAD + 1) == 1:
        return a @ b
    if a.size < b.size:
        return np.concatenate([a @ piece for piece in np.array_split(b, pieces, -1)], -1)
    return np.concatenate([piece @ b for piece in np.array_split(a, pieces, -2)], -2)


def convolve(a: Any, b: Any) -> Any:
    """The full convolution of two filters."""
    return np.convolve(a, b) if namespace(a, b) is np else jnp.convolve(a, b, precision=EXACT)


def along_each_axis(matrix: np.ndarray, x: Any, dims: int) -> Any:
    """`matrix` applied along each of the last `dims` axes."""
    xp, matrix = namespace(x), matrix.astype(x.dtype)
    for _ in range(dims):  # Each turn moves the finished axis to the front of them.
        product = matmul(x.reshape(-1, x.shape[-1]), matrix.T)
        x = xp.moveaxis(product.reshape(*x.shape[:-1], -1), -1, -dims)
    return x


def ramp(x: Any, zero_at: Any, one_at: Any) -> Any:
    """A threshold without a jump: a straight line from 0 to 1, and constant beyond."""
    return namespace(x, zero_at, one_at).clip((x - zero_at) / (one_at - zero_at), 0, 1)


def blend(first: PyTree, second: PyTree, share: Any) -> PyTree:
    """`first` with this share of `second`."""
    return jax.tree.map(lambda a, b: (1 - share) * a + share * b, first, second)


def ratio(a: Any, b: Any) -> Any:
    """`a / b`, and 0 where `b` is not positive."""
    xp = namespace(a, b)
    return xp.where(b > 0, a / xp.where(b > 0, b, 1), 0)


def constant(tree: PyTree) -> PyTree:
    """Without a gradient. NumPy's arrays stay NumPy's."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def unless_unused(is_used: Any, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()`, where `otherwise` does as well if it is not used. Then it is skipped.

    Under `vmap` it is skipped if no item uses it, where a plain `cond` would always run it.
    """
    if not is_traced(is_used):
        return compute() if is_used else otherwise

    def alike(x: Any, y: Any) -> jax.Array:
        """With one dtype. Under `shard_map`, both also have to vary as the condition does."""
        x = jnp.asarray(x, jnp.result_type(y))
        return jnp.where(is_used, x, x)

    return jax.lax.cond(
        _for_any_item(is_used),
        lambda: jax.tree.map(alike, compute(), otherwise),
        lambda: jax.tree.map(alike, otherwise, otherwise),
    )


@jax.custom_batching.custom_vmap
def _for_any_item(condition: jax.Array) -> jax.Array:
    return condition


@_for_any_item.def_vmap
def _over_the_batch(size: int, is_batched: Any, conditions: jax.Array) -> tuple[jax.Array, bool]:
    return _for_any_item(conditions.any()), False

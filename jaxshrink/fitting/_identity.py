"""Numbers that tell one starting model or optimiser from another.

They are compared with a tolerance, since another machine or version of JAX rounds otherwise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshrink.denoisers import Denoiser
from jaxshrink.io import structure_digest

_POINTS, _STRETCHES = 17, 40


def agree(stored: Any, found: Any, tolerance: float) -> bool:
    """Whether each row of numbers is the same, to within `tolerance` of its length."""
    stored, found = (np.nan_to_num(np.array(x, float, ndmin=2), nan=-1) for x in (stored, found))
    if stored.shape != found.shape:
        return False
    distance = abs(stored - found).max(-1, initial=0)
    return bool(np.all(distance <= tolerance * abs(stored).max(-1, initial=0)))


def start_identity(model: Denoiser) -> dict[str, Any]:
    """A model's structure and parameters. Its code shows only in the results that it gives."""
    # Unlike NumPy's newer generators, this one promises the same numbers for ever.
    random, rows = np.random.RandomState(0), []
    for leaf in jax.tree.leaves(model):
        values = np.ravel(leaf).astype(float)
        projections = random.normal(size=(2, values.size)) @ values
        rows.append([float(np.linalg.norm(values)), *projections.tolist()])
    return {"structure": structure_digest(model), "parameters": rows}


def same_start(stored: dict[str, Any], found: dict[str, Any]) -> bool:
    same_structure = stored["structure"] == found["structure"]
    return same_structure and agree(stored["parameters"], found["parameters"], 1e-5)


def optimizer_identity(optimizer: Any, free: Any, steps: int) -> list[list[float]]:
    """What an optax optimiser does on a fixed problem, summed over stretches of the whole run.

    The whole run is needed to see a schedule. Small parameters keep that cheap.
    """
    shapes = [np.shape(leaf) for leaf in free]
    try:
        moves = _moves(optimizer, [tuple(min(n, 3) for n in shape) for shape in shapes], steps)
    except (TypeError, ValueError):  # It holds arrays of the real parameters' shapes.
        moves = _moves(optimizer, shapes, steps)
    starts = np.unique(np.geomspace(1, steps, _STRETCHES).astype(int)) - 1
    return np.add.reduceat(np.asarray(moves, float), starts).tolist()


def _moves(optimizer: Any, shapes: list[tuple[int, ...]], steps: int) -> Array:
    """Each step's length, and how far of that is uphill."""
    import optax

    optimizer, random = optax.with_extra_args_support(optimizer), np.random.RandomState(0)
    # The points are fixed, so that rounding cannot grow from step to step. They rise from tiny,
    # where an epsilon shows, to large, where clipping does.
    sizes = np.geomspace(1e-6, 1e2, _POINTS)
    points = [
        np.stack([size * random.normal(size=shape) for size in sizes]).astype(np.float32)
        for shape in shapes
    ]

    def bowl(point: list[Array]) -> Array:
        terms = [(1 + 1 / (k + 2)) * jnp.sum(x**2) for k, x in enumerate(point)]
        return jnp.stack(terms).sum()

    def step(state: Any, number: Array) -> tuple[Any, Array]:
        point = [jnp.asarray(x)[number % _POINTS] for x in points]
        value, slope = jax.value_and_grad(bowl)(point)
        move, new = optimizer.update(slope, state, point, value=value, grad=slope, value_fn=bowl)
        # A scan needs types that stay, and with 64 bits enabled an update may widen them.
        state = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, state)
        move, slope = (jnp.concatenate([x.ravel() for x in tree]) for tree in (move, slope))
        uphill = jnp.sum(move * slope) / jnp.linalg.norm(slope)
        return state, jnp.stack([jnp.linalg.norm(move), uphill])

    def run() -> Array:
        state = optimizer.init([jnp.asarray(x[0]) for x in points])
        return jax.lax.scan(step, state, jnp.arange(steps))[1]

    return jax.jit(run)()

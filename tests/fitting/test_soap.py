import jax
import numpy as np
import pytest

from jaxshrink.fitting import default_optimizer


@pytest.mark.parametrize("shape", [(), (24,), (16, 12), (2, 8, 8)])
def test_a_change_of_basis_makes_no_long_step(shape, rng):
    """Adam moves each entry by about the learning rate at most, and so must Adam in any basis."""
    optimizer, rate = default_optimizer(1e-3, 50), 1e-3
    state, update = optimizer.init(np.zeros(shape, np.float32)), jax.jit(optimizer.update)
    lengths = []
    for _ in range(45):  # The bases change at steps 1, 2, 3, 10 and 40.
        step, state = update(rng.normal(size=shape).astype(np.float32), state)
        lengths.append(np.sqrt(np.mean(np.square(step))))
    assert 0.05 * rate < max(lengths) < rate

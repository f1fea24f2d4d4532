import numpy as np
import pytest

import jaxshrink as js
from experiments._support.training import Recipe, train

RECIPE = Recipe(1, 4, 4, 1, steps=200, learning_rate=0.1)
CROPS = np.float32([-1, 0, 0, 3, 8])


def loss(model, crop):
    """Least, over several crops, where every bias is their mean."""
    return ((model.weights["read_bias"] - crop) ** 2).mean()


@pytest.fixture
def trained(key, tmp_path):
    start = js.load("cascade").reinitialised(key, stages=1, width=4, coarse_width=4)

    def run(name, batch=lambda step: CROPS, notes=None):
        model, _ = train(start, RECIPE, loss, batch, lambda _: {}, tmp_path / name, notes or {})
        return model.weights["read_bias"]

    return run


def test_every_crop_counts_alike_and_a_broken_run_resumes(trained):
    whole = trained("whole")
    np.testing.assert_allclose(whole, CROPS.mean(), atol=0.05)

    def breaking(step):
        if step == 150:
            raise KeyboardInterrupt
        return CROPS

    with pytest.raises(KeyboardInterrupt):
        trained("broken", breaking)
    steps = []
    resumed = trained("broken", lambda step: steps.append(step) or CROPS)
    assert steps == list(range(100, 200))
    np.testing.assert_array_equal(resumed, whole)
    with pytest.raises(ValueError, match="another recipe; delete it"):
        trained("broken", notes={"training": "other images"})

"""The compiled L-BFGS iteration, on functions whose minimum is known."""

import itertools

import numpy as np
import pytest
from scipy import optimize

from jaxshrink.fitting.optimizers._jaxopt import iterates


def minimum(function, gradient, start, trials):
    """The fit runs beside another, which must not disturb it."""

    def evaluate(points):
        return np.float32(list(map(function, points))), np.float32(list(map(gradient, points)))

    starts = np.float32([start, np.add(start, 0.5)])
    found = itertools.islice(iterates(evaluate, starts), trials)
    return min((points[0] for points, accepted, _ in found if accepted[0]), key=function)


def test_rosenbrocks_valley():
    found = minimum(optimize.rosen, optimize.rosen_der, [-1.2, 1, -0.5, 0.8], 120)
    np.testing.assert_allclose(found, 1, atol=1e-3)


@pytest.mark.parametrize("curvature", [1e-4, 1.0, 1e3])
def test_the_first_step_may_be_far_too_short_or_too_long(curvature):
    found = minimum(lambda x: curvature * (x @ x), lambda x: 2 * curvature * x, [3.0, -1], 6)
    np.testing.assert_allclose(found, 0, atol=1e-3)


def test_later_fits_compile_nothing(compilations):
    minimum(optimize.rosen, optimize.rosen_der, [0.0, 0], 5)
    compilations.clear()
    minimum(lambda x: x @ x**3, lambda x: 4 * x**3, [1.0, 2], 5)
    assert compilations == []

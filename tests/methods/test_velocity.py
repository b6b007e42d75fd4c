"""The end of a window of momentum, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsbfgs.base.point import Point
from nsbfgs.methods.momentum.velocity import Velocity


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_drift_is_the_cosine_in_the_metric_and_adapts_the_sizes(unit):
    random = np.random.default_rng(0)
    g, sizes = random.normal(size=700), random.uniform(0.5, 2, 700)
    first, second = random.normal(size=(2, 700))
    second[:50] = 0  # these keep their sizes
    vectors = Velocity(Point(np.zeros(700), 0, g, np.linalg.norm(g)), sizes)
    a, b = np.array([first, second]) / np.sqrt(vectors.metric())
    assert vectors.drift(unit * first) is None
    cosine = vectors.drift(unit * (first + second))
    assert cosine == pytest.approx(a @ b / np.linalg.norm(a) / np.linalg.norm(b))
    agreement = (2 * a * b / (a * a + b * b))[50:]
    sizes[50:] *= np.exp(0.3 * (agreement - agreement.mean()))
    assert_allclose(vectors.sizes, sizes, rtol=1e-5)


def test_a_mean_that_has_not_moved_gives_no_cosine():
    vectors = Velocity(Point(np.zeros(3), 0, np.ones(3), 3**0.5), 1.0)
    assert [vectors.drift(np.ones(3)) for _ in range(3)] == [None] * 3
    assert (vectors.sizes == 1).all()

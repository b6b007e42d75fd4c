import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from nsbfgs.base.box import Box
from nsbfgs.checks.certificate import shortest_in_hull


def shortest(gradients, x=None, bounds=None):
    n = gradients.shape[1]
    weights, vector = shortest_in_hull(gradients, np.zeros(n) if x is None else x, Box(bounds, n))
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(1)
    return vector


def reference(gradients, rays=()):
    """Wolfe's problem as non-negative least squares. A ray may be added to the hull freely."""
    columns = np.array([*(np.r_[g, 1] for g in gradients), *(np.r_[ray, 0] for ray in rays)]).T
    solution = nnls(columns, np.eye(len(columns))[-1], maxiter=10_000)[0]
    return (columns @ solution)[:-1] / solution[: len(gradients)].sum()


@pytest.mark.parametrize(("count", "n"), [(2, 1), (3, 2), (5, 20), (30, 6), (70, 150), (100, 40)])
@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_agrees_with_non_negative_least_squares(count, n, offset):
    gradients = np.random.default_rng(n).normal(size=(count, n)) + offset
    assert_allclose(shortest(gradients), reference(gradients), atol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_leaves_out_what_the_bounds_hold(seed):
    random = np.random.default_rng(seed)
    gradients, x = random.normal(size=(6, 90)), random.choice([-1.0, 0, 1], 90)
    bounds = [(x[0], x[0])] + [(-1, 1)] * 89
    rays = [x[i] * np.eye(90)[i] for i in np.flatnonzero(x)] + [np.eye(90)[0], -np.eye(90)[0]]
    assert_allclose(shortest(gradients, x, bounds), reference(gradients, rays), atol=1e-7)


@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-9])
def test_duplicate_and_nearly_dependent_gradients(jitter):
    random = np.random.default_rng(0)
    distinct = random.normal(size=(3, 10))
    copies = np.repeat(distinct, 12, axis=0) + jitter * random.normal(size=(36, 10))
    found, expected = shortest(copies), reference(distinct)
    assert_allclose(
        np.linalg.norm(found), np.linalg.norm(expected), atol=1e-11 + 10 * jitter, rtol=0
    )
    assert_allclose(found, expected, atol=1e-5)  # the norm is flat at its minimum


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_resolves_a_norm_far_below_the_gradients(scale):
    gradients = scale * np.array([[1, 1e-12], [-3, 1e-12], [2, 5e-12]])
    assert_allclose(shortest(gradients) / scale, [0, 1e-12], atol=2e-13)


def test_gradients_of_very_different_lengths():
    gradients = np.array([[1e8, 0, 0], [-1e-2, 1, 0], [0, -1e-4, 0], [0, 0, 1e12]])
    assert np.linalg.norm(shortest(gradients)) < 1e-12


def test_all_gradients_zero():
    assert not shortest(np.zeros((4, 3))).any()

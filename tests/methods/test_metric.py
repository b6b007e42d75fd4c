"""The learnt metric, its fit to the jumps, and the projection in it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from nsbfgs.base.box import Box
from nsbfgs.base.preconditioner import preconditioner
from nsbfgs.matrices.projection import Projection
from nsbfgs.methods.momentum.jumps import Jumps
from nsbfgs.methods.momentum.learnt_metric import LearntMetric
from nsbfgs.methods.momentum.whitening import refit, survey


def orthonormal(random, rows, n):
    return np.linalg.qr(random.normal(size=(n, rows)))[0].T


@pytest.mark.parametrize("uses_cosines", [False, True])
@pytest.mark.parametrize("n", [21, 40])
def test_the_metric_is_the_product_of_its_changes(n, uses_cosines):
    random, metric = np.random.default_rng(n), LearntMetric(n, uses_cosines)
    size = metric.shape[1]
    dense = metric.pull(np.eye(n))
    for _ in range(8):  # through the low rank and on to the full matrix
        factors, directions = random.uniform(0.5, 2, size), orthonormal(random, 5, size)
        metric.scale(factors)
        metric.dilate(directions, factors[:5])
        dense = dense * factors @ (np.eye(size) + directions.T * (factors[:5] - 1) @ directions)
        g, z = random.normal(size=n), random.normal(size=size)
        assert_allclose(metric.pull(g), g @ dense, atol=1e-11)
        assert_allclose(metric.push(z), dense @ z, atol=1e-11)
    assert_allclose(metric.rows(np.array([3, 0])), (dense @ dense.T)[[3, 0]], atol=1e-9)


def jumps_of(kind, random, count, n):
    white = random.normal(size=(count, n + 2))
    if kind in ("first differences", "second differences"):
        return np.diff(white, 1 + kind.startswith("second"))[:, :n]
    if kind == "uncentred":  # a constant stands out among the cosines too
        return white[:, :n] + 300 * white[:, -1:]
    return white[:, :n] * (random.random((count, n)) < (0.02 if kind == "sparse" else 1))


@pytest.mark.parametrize("n", [300, 2000, 50_000])
@pytest.mark.parametrize(
    ("kind", "least", "most", "uses_cosines"),
    [
        ("white", -0.2, 0.1, False),
        ("sparse", -1, 0.3, False),
        ("first differences", 0.4, np.log(2), True),  # the gains of a perfect fit
        ("second differences", 0.9, np.log(6), True),
        ("uncentred", 5, np.inf, False),
    ],
)
def test_the_survey_tells_the_kinds_apart(kind, least, most, uses_cosines, n):
    sample = Jumps(32, min(n, 2048))
    for g in jumps_of(kind, np.random.default_rng(0), 50, n).cumsum(axis=0):
        if sample.count_step():
            sample.add(g)
    found = survey(sample.take())
    assert least < found.gain < most
    assert found.prefers_cosines == uses_cosines


def test_a_survey_of_nothing_finds_nothing():
    for jumps in np.zeros((32, 50)), np.ones((0, 50)), np.full((32, 50), np.inf), np.ones((32, 2)):
        assert survey(jumps) == (0, False)


@pytest.mark.parametrize(("n", "stiff", "count"), [(80, 80, 60), (2500, 5, 100)])
def test_fits_make_the_normals_well_conditioned(n, stiff, count):
    random, metric = np.random.default_rng(0), LearntMetric(n, False)
    directions, extra = orthonormal(random, stiff, n), np.geomspace(1, 1e5, stiff)

    def stretched(rows):
        return rows + rows @ directions.T * extra @ directions

    for _ in range(12):
        gain, _ = refit(metric, metric.pull(stretched(random.normal(size=(count, n)))))
    probes = np.r_[directions, orthonormal(random, 20, n)]
    lengths = np.linalg.norm(metric.pull(stretched(probes)), axis=1)
    assert gain < 0.5
    assert lengths.max() < 200 * lengths.min()  # it was 1e5


def test_nothing_of_size_n_by_n_is_formed_at_large_n():
    random, metric = np.random.default_rng(0), LearntMetric(2500, False)
    for _ in range(12):
        refit(metric, random.normal(size=(40, 8)) @ random.normal(size=(8, 2500)))
    assert sum(np.size(each) for each in vars(metric).values()) < 130 * 2500


@pytest.mark.parametrize("seed", range(20))
def test_the_projection_is_the_nearest_point_in_the_metric(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 40))
    w = (
        orthonormal(random, n, n)
        * np.geomspace(1, 10.0 ** -(seed % 5), n)
        @ orthonormal(random, n, n)
    )
    lower = np.where(random.random(n) < 0.2, -np.inf, -random.random(n))
    upper = np.where(random.random(n) < 0.2, np.inf, random.random(n))
    project = Projection(Box(np.c_[lower, upper], n), preconditioner("w", w))
    inverse, y = np.linalg.inv(w), np.zeros(n)
    for _ in range(6):  # each begins from the last
        y = y / 2 + random.normal(size=n)
        x, move = project(y)
        nearest = lsq_linear(inverse, inverse @ y, (lower, upper), "bvls", 1e-15, max_iter=999).x
        assert ((lower <= x) & (x <= upper)).all()
        assert_allclose(x, nearest, atol=1e-6)
        assert_allclose(w @ (move + 0 * y), x - y, atol=1e-6)


def test_the_projection_holds_fixed_variables():
    w = np.tril(np.ones((3, 3)))  # x is the running sum of z
    project = Projection(Box([(1, 1), (None, None), (0, 0)], 3), preconditioner("w", w))
    for y in np.zeros(3), np.full(3, 5.0):
        assert_allclose(project(y)[0], [1, 0.5, 0])


def test_beyond_its_capacity_the_projection_clips():
    n, metric = 3000, LearntMetric(3000, False)
    metric.dilate(np.full((1, n), n**-0.5), np.array([1e-3]))
    project, y = Projection(Box([(0, 1)], n), metric), np.linspace(-2, 2, n)
    assert_allclose(project(y)[0], y.clip(0, 1))
    assert project.clips

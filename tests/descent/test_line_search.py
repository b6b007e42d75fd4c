import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nsbfgs
from nsbfgs._native import core
from nsbfgs.base.box import Box
from nsbfgs.base.point import Point
from nsbfgs.descent.line_search import weak_wolfe
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import StoppingRule

from support import Spy, quadratic, taxicab


def search_along(fun, x, direction, bounds=None, **options):
    solver, start = nsbfgs.LBFGSBNS(**options), Point(x, *fun(x))
    search = Search(solver, x, Box(bounds, x.size), True, StoppingRule())
    search.begin_at(start)
    steps = weak_wolfe(search, start, direction, solver._wolfe)
    try:
        trial = next(steps)
        while True:
            trial = steps.send(Point(trial, *fun(trial)))
    except StopIteration as stop:
        return stop.value


def reference_step(fun, x, direction, c1, c2):
    """Algorithm 4.6 of Lewis and Overton."""
    (f, g), low, high, t = fun(x), 0, np.inf, 1.0
    while True:
        trial_f, trial_g = fun(x + t * direction)
        if trial_f >= f + c1 * t * (g @ direction):
            high = t
        elif trial_g @ direction < c2 * (g @ direction):
            low = t
        else:
            return t
        t = 2 * low if high == np.inf else (low + high) / 2


@pytest.mark.parametrize("seed", range(30))
def test_takes_the_step_of_the_published_algorithm(seed):
    random = np.random.default_rng(seed)
    fun = (taxicab, quadratic)[seed % 2](random.normal(size=7), random.uniform(0.1, 5, 7))
    x = random.normal(size=7)
    direction = -fun(x)[1] * 10 ** random.uniform(-2.5, 1.5)
    step = search_along(fun, x, direction, c1=0.3, c2=0.5)
    assert step.t == reference_step(fun, x, direction, 0.3, 0.5)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_finds_a_step_of_quite_another_scale(scale):
    fun = Spy(taxicab([0.0]))
    step = search_along(fun, np.array([1.0]), np.array([-scale]))
    assert -1 < step.point.x[0] <= 0
    assert len(fun.xs) < 40


def test_one_step_bends_along_many_bounds():
    upper = np.linspace(1, 9, 50)
    fun = Spy(lambda x: (-x.sum(), -np.ones(50)))
    step = search_along(fun, np.zeros(50), np.ones(50), np.c_[-upper, upper], c2=0.01)
    assert_array_equal(step.point.x, upper)
    assert (np.array(fun.xs) <= upper).all()


def test_tells_a_kink_from_a_parabola():
    x, direction = np.array([0.9]), np.array([-1.0])
    assert search_along(quadratic([0]), x, direction).kink == pytest.approx(0, abs=1e-12)
    assert search_along(taxicab([0]), x, direction).kink == pytest.approx(0.4)


@pytest.mark.parametrize("n", [1, 511, 512, 513, 70_001])
@pytest.mark.parametrize("shared", [False, True])
def test_passes_agree_with_numpy_across_tiles(n, shared):
    random = np.random.default_rng(n)
    limit = np.ones(n) if shared else random.uniform(0.5, 1.5, n)
    box = Box(np.c_[-limit, limit], n)
    x, direction, g, trial_g = random.normal(size=(4, n))
    x = box.project(x)
    trial, change = core.trial_point(x, direction, 0.5, box.packed, 1)
    assert_allclose(trial, np.clip(x + 0.5 * direction, -limit, limit), atol=1e-15)
    s = trial - x
    sums = core.measure_step(x, g, trial, trial_g, direction, box.packed, 1)
    onward = trial_g @ (direction * (abs(trial) < limit))
    assert_allclose(
        [change, *sums], [abs(s).max(), g @ s, (trial_g - g) @ s, np.sqrt(s @ s), onward]
    )
    norms = np.linalg.norm(box.free_part(x, g)), abs(box.project(x - g) - x).max()
    assert_allclose(core.projected_norms(x, g, box.packed), norms)


@pytest.mark.parametrize("scale", [1e-300, 1.0, 1e300])
def test_norm_neither_overflows_nor_underflows(scale):
    assert_allclose(core.vector_norm(np.array([3.0, 4.0]) * scale), 5 * scale)


@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("others", [0.0, 1.0])
def test_norm_reveals_an_entry_that_is_not_finite(entry, others):
    assert not np.isfinite(core.vector_norm(np.array([others, entry, others])))

import numpy as np
import pytest

import nsbfgs
from nsbfgs.base.box import Box
from nsbfgs.base.point import Point, x_of
from nsbfgs.checks.stationarity import check_stationarity
from nsbfgs.engine.search import Search
from nsbfgs.engine.stopping import Ending, Outcome, StoppingRule


def check_at(x, weights):
    """The search after a check of f = 1 + weights'|x|, for a descent that has jammed at x."""
    search = Search(nsbfgs.LBFGSBNS(), x + 1, Box(None, x.size), True, StoppingRule())

    def call(x):
        g = weights * np.sign(x)
        point = Point(x, 1 + weights @ abs(x), g, np.linalg.norm(g), search.budget.nfev)
        search.record(point, True)
        return point

    search.begin_at(call(x + 1))
    steps = check_stationarity(search, Outcome(call(x), Ending.STUCK, False, False, ()))
    answer = None
    try:
        while True:
            answer = call(x_of(steps.send(answer)))
    except StopIteration:
        return search


@pytest.mark.parametrize("distance", [1e-9, 2e-9, 8e-9])
def test_a_jam_just_beside_a_minimum_is_followed_to_a_certificate(distance):
    """It takes more than two ways down, which together gain less than 1e-9."""
    search = check_at(np.array([1e-13, distance]), np.array([1, 0.01]))
    assert search.evidence().certificate is not None
    assert search.best.f == pytest.approx(1, abs=1e-9, rel=0)
    assert search.budget.nfev < 40


def test_a_jam_far_from_a_minimum_is_left_to_a_new_descent():
    search = check_at(np.array([1e-13, 1e-3]), np.array([1, 0.01]))
    assert not search.evidence().shows_minimum
    assert search.budget.nfev < 40

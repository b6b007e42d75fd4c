"""The rule of the race, on stand-in methods whose progress is known."""

from dataclasses import dataclass

import numpy as np
import pytest

import nsbfgs
from nsbfgs.descent.descent import Descent
from nsbfgs.methods.solver import CertifyingSolver
from nsbfgs.phases.phases import Plan
from nsbfgs.phases.racer import Racer, Terms, from_best

CALLS = 3000


def race(*entrants):
    """Each is a step length and its terms. Returns the entrant that made each step."""
    made_by = []

    def racer(k, length, terms):
        class Walk(Descent):
            is_smooth = False

            def advance(self):
                made_by.append(k)
                self._count_step((yield self.point.x - length), 0.5)

        return Racer(str(k), from_best(Walk), lambda facts: terms), Walk

    racers, walks = zip(*(racer(k, *each) for k, each in enumerate(entrants)), strict=True)

    @dataclass(frozen=True, kw_only=True)
    class Walks(CertifyingSolver):
        name = "walks"

        def _descent(self, search, start):
            return walks[0](search, start)

        def _plan(self):
            return Plan(self._descent, racers, None, None, None, None)

    Walks(maxfun=CALLS).minimize(lambda x: (abs(x[0]), np.sign(x)), [1e5], jac=True)
    return np.array(made_by)


@pytest.mark.parametrize("lengths", [(1, 5, 2), (5, 1, 2), (1, 2, 5)])
def test_the_fastest_gets_most_calls_and_none_waits_for_ever(lengths):
    made_by = race(*((length, Terms(turn=20)) for length in lengths))
    shares = np.bincount(made_by) / len(made_by)
    assert shares[np.argmax(lengths)] > 0.7
    assert set(made_by[CALLS // 5 :]) == {0, 1, 2}


def test_a_method_runs_only_if_it_suits_and_once_it_is_due():
    made_by = race((1, Terms()), (5, None), (5, Terms(due=400, turn=20)))
    assert 1 not in made_by
    assert 399 <= np.argmax(made_by == 2) <= 500


def test_auto_gives_the_bundle_its_turn_on_a_bounded_ill_conditioned_fit():
    random = np.random.default_rng(0)
    matrix = np.tril(np.ones((120, 120)))
    target = matrix @ random.uniform(-0.5, 1, 120).clip(0) + random.laplace(size=120) / 10

    def fun(x):
        return abs(matrix @ x - target).sum(), np.sign(matrix @ x - target) @ matrix

    result = nsbfgs.minimize(fun, np.zeros(120), jac=True, bounds=[(0, 1)])
    assert ("bundle" in result.method, result.success, result.nfev < 5000) == (True, True, True)

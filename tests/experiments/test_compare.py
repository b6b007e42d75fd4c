import numpy as np
import pytest
import scipy.optimize

import nsbfgs
from nsbfgs.problems import get

from support import Spy, taxicab, valley


def test_scipy_is_the_real_one_at_its_defaults_and_with_no_tolerances():
    problem = get("rosenbrock-p", 50, 1)
    records = nsbfgs.compare(problem).records
    for name, options in ("scipy", {}), ("scipy-tight", {"ftol": 0, "gtol": 0}):
        spy = Spy(problem.fun)
        scipy.optimize.minimize(spy, problem.x0, jac=True, bounds=problem.bounds, options=options)
        assert (records[name]["fun"], records[name]["nfev"]) == (min(spy.fs), len(spy.fs))
    assert records["auto"]["gap"] < 1e-8 < 1e-4 < records["scipy"]["gap"]
    assert records["auto"]["gap"] <= records["auto"]["global_gap"]
    assert all(0 < each["objective_seconds"] < each["seconds"] for each in records.values())


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8])
def test_the_table_has_the_calls_and_seconds_to_the_tolerance(tolerance):
    problem = get("maxq", 40)
    spy = Spy(problem.fun)
    comparison = nsbfgs.compare(
        spy, problem.x0, jac=True, optimum=0, methods="auto", tolerance=tolerance
    )
    header, ours = str(comparison).splitlines()[:2]
    calls, seconds = ours.split()[-2:]
    assert f"calls to {tolerance:g}" in header
    assert int(calls) == 1 + np.argmax(np.array(spy.fs) <= tolerance)
    assert 0 < float(seconds) < comparison.records["auto"]["seconds"] + 1e-4
    assert str(nsbfgs.compare(problem, maxfun=5)).splitlines()[1].split()[-2:] == ["never"] * 2


@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
def test_one_budget_holds_for_all(jac):
    spy = Spy(scipy.optimize.rosen)
    comparison = nsbfgs.compare(spy, np.zeros(9), jac=jac, methods=["nsqn", "bfgs"], maxfun=13)
    assert {(each["nfev"], each["reason"]) for each in comparison.records.values()} == {
        (13, "maxfun")
    }
    assert len(spy.xs) == 4 * 13


def test_solver_objects_and_an_unknown_optimum(folder):
    methods = [nsbfgs.LBFGSBNS(maxcor=2), nsbfgs.LBFGSBNS(maxcor=9)]
    comparison = nsbfgs.compare(
        lambda x, c: taxicab(c)(x), [0, 0], ([3, 4],), jac=True, methods=methods
    )
    assert list(comparison.results) == ["l-bfgs-b-ns", "l-bfgs-b-ns (2)", "scipy", "scipy-tight"]
    assert "lowest f" in str(comparison)
    comparison.plot("gap.png")
    assert (folder / "gap.png").read_bytes().startswith(b"\x89PNG")


def test_an_exception_carries_the_finished_runs():
    spy = Spy(valley)
    with pytest.raises(ZeroDivisionError) as caught:
        nsbfgs.compare(lambda x: spy(x) if len(spy.xs) < 15 else 1 / 0, [0, 0], jac=True, maxfun=10)
    assert [each["reason"] for each in caught.value.comparison.records.values()] == [
        "maxfun",
        "error",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"methods": ["auto", "lmbn"]}, "lmbm"),
        ({"methods": "sr1", "bounds": [(0, 1)]}, "bounds"),
        ({"options": {"maxcorr": 3}}, "maxcor"),
    ],
)
def test_bad_input_is_named_before_any_run(arguments, words):
    with pytest.raises(ValueError, match=words):
        nsbfgs.compare(pytest.fail, [0, 0], **arguments)


def test_the_calls_of_workers_are_counted():
    spy = Spy(scipy.optimize.rosen)
    alone, shared = (
        nsbfgs.compare(spy, np.zeros(5), methods="bfgs", maxfun=40, options=options).records
        for options in ({}, {"workers": map})
    )
    assert sum(each["nfev"] for each in (*alone.values(), *shared.values())) == len(spy.xs) == 240
    assert shared["bfgs"]["history"] == alone["bfgs"]["history"]


#: The least of |x - 1| + |y - 1| is then 1. From the start, where it is 0, f has to rise.
BUDGET = scipy.optimize.LinearConstraint([1, 1], ub=1)


def test_under_constraints_slsqp_is_the_rival_and_only_feasible_points_count():
    fun = taxicab([1, 1])
    comparison = nsbfgs.compare(
        fun, [1, 1], jac=True, constraints=iter([BUDGET]), optimum=1, methods="auto"
    )
    assert list(comparison.records) == ["auto", "slsqp", "slsqp-tight"]
    for record in comparison.records.values():
        assert (record["feasible"], record["fun"]) == (True, pytest.approx(1))
        assert record["maxcv"] < 1e-7
        assert min(f for _, f in record["history"]) == record["fun"]
    theirs = scipy.optimize.minimize(fun, [1, 1], jac=True, constraints=BUDGET, method="SLSQP")
    assert comparison.records["slsqp"]["nit"] == theirs.nit


@pytest.mark.parametrize("optimum", [1, None])
def test_an_infeasible_point_has_no_gap(optimum):
    budget = {"type": "ineq", "fun": lambda x: 1 - x.sum()}  # a linear one would hold at once
    comparison = nsbfgs.compare(
        taxicab([1, 1]), [1, 1], jac=True, constraints=budget, optimum=optimum, maxfun=1
    )
    for record in comparison.records.values():
        assert [record[name] for name in ("fun", "maxcv", "feasible", "gap")] == [0, 1, False, None]
    assert [line.split()[2] for line in str(comparison).splitlines()[1:6]] == ["-"] * 5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"constraints": BUDGET, "methods": "scipy"}, "use slsqp"),
        ({"constraints": scipy.optimize.LinearConstraint([1, 1, 1])}, "shape"),
    ],
)
def test_constraints_are_checked_before_any_run(arguments, words):
    with pytest.raises(ValueError, match=words) as caught:
        nsbfgs.compare(pytest.fail, [0, 0], **arguments)
    assert not hasattr(caught.value, "comparison")

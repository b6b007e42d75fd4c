"""Limits, observers, results and ask/tell."""

import itertools
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import nsbfgs
from nsbfgs import LBFGSBNS, Reason, minimize

from support import (
    EVERY,
    ROBUST,
    UNDEFINED_TYPE,
    Spy,
    bfgs_update,
    check_certificate,
    quadratic,
    taxicab,
    valley,
)

START = [-1.2, 1.0, 0.3]


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(
    ("options", "reason", "status"),
    [
        ({"maxiter": 2}, Reason.MAXITER, 1),
        ({"maxfun": 5}, Reason.MAXFUN, 1),
        ({"maxtime": 0}, Reason.MAXTIME, 1),
        ({"ftarget": 30}, Reason.FTARGET, 0),
    ],
)
def test_limits(method, options, reason, status):
    result = minimize(valley, START, (), method, True, options=options)
    assert (result.reason, result.status) == (reason, status)
    assert result.message.startswith(reason.message)


@pytest.mark.parametrize("method", ROBUST)
def test_a_certificate_at_a_kink_on_a_bound(method):
    fun = taxicab([0, 1, -1], np.array([2, 30, 0.5]))
    result = minimize(fun, [3, 3, 3], (), method, True, bounds=[(1, 4), (None, None), (-2, 9)])
    assert result.certified
    assert_allclose(result.x, [1, 1, -1], atol=1e-6)
    check_certificate(result, fun, [1, -np.inf, -2], [4, np.inf, 9])


def test_success_without_a_certificate_says_so():
    centre = np.random.default_rng(0).normal(size=50)

    def fun(x):  # no two of its gradients cancel, since each kink has slopes in another ratio
        g = np.where(x < centre, -1, np.linspace(1, 2, 50))
        return g @ (x - centre), g

    result = LBFGSBNS(ngrad=2).minimize(fun, np.zeros(50), jac=True)
    assert (result.success, result.certified, result.reason) == (True, False, Reason.STALLED)
    assert "not certified" in result.message
    assert result.fun < 1e-8


def test_a_loose_tolerance_ends_a_smooth_run_sooner():
    fun = quadratic(np.ones(40), np.logspace(0, 3, 40))
    loose, tight = (minimize(fun, np.zeros(40), jac=True, tol=tol) for tol in (1e-3, None))
    assert loose.success
    assert loose.nfev < tight.nfev


@pytest.mark.parametrize("method", EVERY)
def test_ask_and_tell_repeats_minimize(method):
    solver = nsbfgs.methods.configured(method, {"maxfun": 300})
    run = solver.start(START)
    while not run.done:
        run.tell(*valley(run.ask()))
    assert_array_equal(run.result.x, solver.minimize(valley, START, jac=True).x)


def test_ask_and_tell_misused():
    run = LBFGSBNS(maxfun=2).start(START)
    assert run.result.reason is Reason.UNFINISHED
    with pytest.raises(RuntimeError, match="must follow"):
        run.tell(1.0, np.ones(3))
    run.ask()[:] = np.nan
    assert_array_equal(run.ask(), START)
    for mistake in (1.0,), (1.0, np.ones(4)), (np.ones(3), 1.0):
        with pytest.raises(ValueError, match=r"gradient|scalar"):
            run.tell(*mistake)
    for _ in range(2):  # the mistakes cost nothing
        run.tell(*valley(run.ask()))
    assert run.result.nfev == 2
    for late in run.ask, lambda: run.tell(1.0, np.ones(3)):
        with pytest.raises(RuntimeError, match="done"):
            late()


@pytest.mark.parametrize("method", EVERY)
def test_callbacks_see_each_iterate_and_may_stop(method):
    plain, rich = [], []

    def stop_at_four(intermediate_result):
        rich.append(intermediate_result)
        if len(rich) == 4:
            raise StopIteration

    minimize(valley, START, (), method, True, callback=plain.append, options={"maxiter": 4})
    result = minimize(valley, START, (), method, True, callback=stop_at_four)
    assert (result.status, result.nit) == (99, 4)
    assert_array_equal(plain, [each.x for each in rich])
    assert [each.fun for each in rich] == [valley(x)[0] for x in plain]


def test_history_and_display(capsys):
    assert minimize(valley, START, jac=True).history is None
    assert capsys.readouterr().out == ""
    result = minimize(valley, START, jac=True, options={"history": True, "disp": True})
    assert_array_equal(result.history.nit, np.arange(1, result.nit + 1))
    assert (np.diff(result.history.fun) <= 0).all()
    assert (result.history.fun[-1], result.history.nfev[-1]) == (result.fun, result.nfev)
    assert result.message in capsys.readouterr().out


@pytest.mark.parametrize("method", ["l-bfgs-b-ns", "bfgs"])
def test_a_result_is_a_mapping_and_survives_pickling(method):
    result = minimize(valley, START, (), method, True)
    copy = pickle.loads(pickle.dumps(result))
    assert copy["fun"] == result.fun
    assert copy.reason is result.reason
    assert_array_equal(copy.hess_inv.todense(), result.hess_inv.todense())
    assert "Converged" in repr(copy)


@pytest.mark.parametrize("method", ["l-bfgs-b-ns", "bfgs"])
def test_hess_inv_is_the_operator_of_the_next_step(method):
    spy, iterates = Spy(valley), []
    options = {"hess_inv0": 1e-3, "maxiter": 7}
    before = minimize(valley, START, (), method, True, callback=iterates.append, options=options)
    minimize(spy, START, (), method, True, options=options | {"maxiter": 8})
    step = -(before.hess_inv @ valley(iterates[-1])[1])
    assert_allclose(spy.xs[before.nfev], iterates[-1] + step)

    resumed = Spy(valley)
    options = {"hess_inv0": before.hess_inv, "maxfun": 2}
    minimize(resumed, iterates[-1], (), method, True, options=options)
    assert_allclose(resumed.xs[1], iterates[-1] + step)


def test_limited_inverse_is_the_bfgs_matrix_of_its_pairs():
    inverse = LBFGSBNS(maxiter=9, maxcor=4).minimize(valley, START, jac=True).hess_inv
    dense = np.diag(inverse.initial)
    for s, y in zip(inverse.sk, inverse.yk, strict=True):
        dense = bfgs_update(dense, s, y)
    block = np.arange(6.0).reshape(3, 2)
    assert inverse.n_corrs == len(inverse.rho) == 4
    assert_allclose(inverse @ block, dense @ block)
    assert_allclose(block.T @ inverse, block.T @ dense)


@pytest.mark.parametrize(
    ("giver", "taker"), [*itertools.permutations(["l-bfgs-b-ns", "bfgs", "auto"], 2)]
)
def test_hess_inv_passes_between_methods(giver, taker):
    first = minimize(valley, START, (), giver, True, options={"maxiter": 10})
    second = minimize(valley, first.x, (), taker, True, options={"hess_inv0": first.hess_inv})
    assert_allclose(second.x, 1, atol=1e-5)


def test_one_solver_serves_many_threads():
    solver, starts = nsbfgs.Auto(), np.random.default_rng(0).normal(size=(6, 4))

    def solve(x0):
        return solver.minimize(taxicab([1, 2, 3, 4]), x0, jac=True).x

    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(solve, starts)), list(map(solve, starts)))


@pytest.mark.parametrize("method", ["auto", "l-bfgs-b-ns", "bfgs"])
@pytest.mark.parametrize("x0", [START, [1, 1, 1]])
def test_hess_inv_serves_code_written_for_scipy(method, x0):
    inverse = minimize(valley, x0, (), method, True).hess_inv
    dense = inverse.todense()
    assert_allclose([inverse.T @ np.ones(3), inverse.diagonal()], [dense.sum(1), np.diag(dense)])
    assert_allclose([inverse[0, 1], (2 * inverse)[0, 1] / 2], dense[0, 1])


@pytest.mark.parametrize("x0", [[-1.2, 1], [1.3, 0.7, 0.8, 1.9, 1.2], np.zeros(10)])
def test_differences_on_a_smooth_problem_cost_about_what_scipys_do(x0):
    ours = minimize(scipy.optimize.rosen, x0)
    theirs = scipy.optimize.minimize(scipy.optimize.rosen, x0, method="L-BFGS-B")
    assert (ours.success, ours.method) == (True, "l-bfgs-b-ns")
    assert ours.fun < 1e-9
    assert ours.nfev < 2 * theirs.nfev


def test_the_display_and_a_printed_result_name_the_stages(capsys):
    target = np.linspace(-1, 2, 1000)
    result = minimize(
        lambda x: (abs(x - target).sum(), np.sign(x - target)),
        np.zeros(1000),
        jac=True,
        options={"maxfun": 300, "disp": True},
    )
    *rows, _, summary, _ = capsys.readouterr().out.splitlines()[2:]
    methods = {stage.method for stage in result.stages if stage.nit}
    assert {row.split(maxsplit=4)[4] for row in rows} == methods
    assert len(methods) > 1
    assert sum(map(int, re.findall(r"\((\d+) calls\)", summary))) == result.nfev
    assert summary.removeprefix("Stages: ") in " ".join(str(result).split())
    assert max(map(len, str(result).splitlines())) <= 100


def test_a_callback_and_a_constraint_may_have_types_that_are_only_for_checking():
    names = {"seen": []}
    exec(f"def callback(intermediate_result: {UNDEFINED_TYPE}): seen.append(1)", names)
    exec(f"def room(x: {UNDEFINED_TYPE}, a, b): return a + b - x[0]", names)
    constraint = {"type": "ineq", "fun": names["room"], "args": np.array([4, 5])}
    result = minimize(valley, START, jac=True, callback=names["callback"], constraints=constraint)
    assert len(names["seen"]) == result.nit > 0


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fun": lambda x: (0.0, x)}, "jac=True"),
        ({"fun": lambda x: x, "jac": True}, None),
        ({"fun": [0.5] * 1000}, "fun must be callable"),
        ({"jac": [0.5] * 1000}, "jac must"),
        ({"constraints": [[0.5] * 1000]}, r"constraints\[0\]"),
        ({"options": {"ftol": [0.5] * 1000}}, "ftol must"),
    ],
)
def test_a_long_value_gets_a_short_message(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        minimize(**{"fun": np.sum, "x0": np.linspace(0, 1, 1000)} | keywords)
    assert len(str(caught.value)) < 250

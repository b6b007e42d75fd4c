"""`gaptol`, and the reason "proved"."""

import numpy as np
import pytest

from nsbfgs import Auto, minimize
from nsbfgs.base.box import Box
from nsbfgs.base.point import Point
from nsbfgs.engine.cuts import Cuts, Plane
from nsbfgs.engine.landscape import Landscape
from nsbfgs.problems import get

from support import Spy, absolute_fit, planted_fit, quadratic, taxicab

PROVING = ["auto", "bundle", "momentum"]


def solve(fun, x0, method, gaptol, limit=1.0, **options):
    options["gaptol"] = gaptol
    return minimize(fun, x0, (), method, True, bounds=[(-limit, limit)], options=options)


def check_proof(result, least, gaptol):
    assert (result.reason, result.status, result.success) == ("proved", 0, True)
    size = 1 + abs(result.fun)
    assert result.fun - gaptol * size <= result.cut.lower_bound <= least + 1e-12 * size


def two_wells(x):
    return np.sum((x * x - 4) ** 2), 4 * x * (x * x - 4)


def fit(n=20):
    random = np.random.default_rng(0)
    return absolute_fit(random.normal(size=(4 * n, n)), random.normal(size=4 * n), [(-1, 1)] * n)


@pytest.mark.parametrize("method", ["auto", "bundle"])
def test_a_looser_gap_is_proved_sooner(method):
    (fun, least), calls = fit(), []
    for gaptol in 1e-1, 1e-2, 1e-11:
        result = solve(fun, np.zeros(20), method, gaptol)
        check_proof(result, least, gaptol)
        calls.append(result.nfev)
    assert calls == sorted(set(calls))


@pytest.mark.parametrize("method", ["auto", "momentum"])
def test_momentum_proves_a_gap_on_a_long_sum(method):
    fun, minimizer = planted_fit(3000)
    check_proof(solve(fun, np.zeros(3000), method, 1e-2), fun(minimizer)[0], 1e-2)


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("limit", [1.0, 1e4])
def test_a_smooth_minimum_is_proved_too(method, limit):
    centre, curvature = np.linspace(-2, 2, 30), np.logspace(0, 2, 30)
    fun = quadratic(centre, curvature)
    result = solve(fun, np.zeros(30), method, 1e-7, limit)
    check_proof(result, fun(centre.clip(-limit, limit))[0], 1e-7)


@pytest.mark.parametrize("method", PROVING)
@pytest.mark.parametrize("x0", [0.0, 1.0])
def test_a_corner_is_proved_by_its_own_gradient(method, x0):
    check_proof(solve(taxicab([2.0, 3]), [x0, x0], method, 0.0), 3.0, 0.0)


@pytest.mark.parametrize("method", PROVING)
def test_without_bounds_the_run_ends_as_usual(method):
    result = solve(taxicab([0.3, -0.7], np.array([1, np.pi])), [5.0, 4], method, 1e-6, np.inf)
    assert result.success
    assert result.fun < 1e-6


@pytest.mark.parametrize("method", ["auto", "bundle"])
def test_a_gap_below_rounding_is_given_up(method):
    fun, least = fit()
    result = solve(fun, np.zeros(20), method, 0.0)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-10)
    assert result.nfev < 1000


@pytest.mark.parametrize("method", PROVING)
def test_without_gaptol_nothing_is_proved(method):
    assert solve(taxicab([2.0, 3]), [0.0, 0], method, None).reason == "certified"


@pytest.mark.parametrize("method", PROVING)
@pytest.mark.parametrize("name", ["two wells", "active-faces"])
def test_it_is_dropped_with_one_warning_if_f_is_not_convex(method, name):
    fun = two_wells if name == "two wells" else get(name, 2).fun
    with pytest.warns(RuntimeWarning, match="gaptol was dropped") as caught:
        result = solve(fun, [-0.2, 0.5], method, 1e-6, 5.0, maxfun=3000)
    assert len(caught) == 1
    assert result.reason != "proved"
    assert result.cut is None


def test_the_proof_outlives_a_checkpoint(tmp_path):
    (fun, least), path = fit(), tmp_path / "run.npz"
    assert solve(fun, np.zeros(20), "auto", 1e-6, checkpoint=path, maxfun=50).reason == "maxfun"
    for _ in range(2):
        check_proof(solve(fun, np.zeros(20), "auto", 1e-6, checkpoint=path), least, 1e-6)


@pytest.mark.parametrize("method", ["auto", "bundle"])
def test_cancellation_inside_f_is_not_taken_for_concavity(method):
    matrix = np.random.default_rng(0).normal(size=(30, 5))
    target = matrix @ np.full(5, 1e6)

    def fun(x):
        residuals = matrix @ x - target
        return abs(residuals).sum(), np.sign(residuals) @ matrix

    bounds, options = [(1e6 - 1, 1e6 + 1)], {"gaptol": 1e-6}
    result = minimize(fun, np.full(5, 1e6 + 1e-3), (), method, True, bounds=bounds, options=options)
    assert result.reason == "proved"


def test_ask_and_tell():
    fun, least = fit()
    run = Auto(gaptol=1e-6).start(np.zeros(20), bounds=[(-1, 1)])
    while not run.done:
        run.tell(*fun(run.ask()))
    check_proof(run.result, least, 1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"jac": True, "options": {"gaptol": -1}},
        {"jac": True, "options": {"gaptol": np.nan}},
        {"jac": None, "options": {"gaptol": 1e-6}},
        {"jac": True, "options": {"gaptol": 1e-6}, "method": "bfgs"},
    ],
)
def test_what_cannot_be_proved_is_refused_before_any_call(arguments):
    spy = Spy(taxicab([0.0]))
    with pytest.raises(ValueError, match="gaptol"):
        minimize(spy, [1.0], **arguments)
    assert not spy.xs


@pytest.mark.parametrize(("excess", "is_convex"), [(2e-16, True), (1e-12, False)])
def test_a_plane_may_pass_a_minimum_of_zero_by_the_rounding_of_its_terms(excess, is_convex):
    x, box = np.array([0.3, -0.7]), Box(None, 2)
    cuts, tip = Cuts(box, x, Landscape(x, box, 0), None), Point(x, 0.0, np.zeros(2))
    cuts.witness(Point(x + 1, 2.0, np.ones(2), 2**0.5))
    cuts.offer(Plane(excess, np.zeros(2), np.zeros(1, int), np.ones(1)), tip)
    assert cuts.may_be_convex == is_convex

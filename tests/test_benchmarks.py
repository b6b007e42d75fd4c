"""Slices of the benchmarks that count, rather than time."""

from pathlib import Path

import pytest

import nsbfgs


@pytest.fixture(autouse=True)
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")


@pytest.mark.parametrize("method", ["auto", "l-bfgs-b-ns"])
def test_verdicts_on_disguised_problems(method):
    import verdicts

    counts = verdicts.count(method, range(60))
    assert (
        counts["false certificates"] == counts["false successes"] == counts["false failures"] == 0
    )
    assert counts["solved"] == 60


def test_a_restart_that_is_replaced_while_it_leads_is_not_taken_up_again():
    import verdicts

    assert verdicts.count("auto", [261, 282, 464, 842, 1402, 1850, 1962])["solved"] == 7


def test_a_restart_in_bad_units_does_not_loosen_the_certificate():
    import verdicts

    assert verdicts.count("auto", [64, 704, 1694])["false successes"] == 0


def test_auto_takes_hundreds_of_calls_on_maxima():
    import maxima

    for problem in maxima.worst_lag(30), maxima.top_eigenvalue(60), maxima.worst_digit():
        result = nsbfgs.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
        assert (problem.name, result.success, result.nfev < 1000) == (problem.name, True, True)
        assert abs(problem.gap(result.x)) < 1e-7


def test_a_large_kinked_loss_is_not_held_back_by_the_split_of_its_penalty():
    import real

    problem = real.classifier().problem()
    result = nsbfgs.minimize(problem.fun, problem.x0, jac=True, options={"maxfun": 6000})
    assert problem.gap(result.x) < 1e-3  # in the split variables, 4e-3


@pytest.mark.parametrize("name", ["shor", "wong-2", "goffin", "minimax fit"])
def test_auto_reaches_six_digits_on_the_corpus_and_then_soon_ends(name):
    import corpus

    run = corpus.solve([each.name for each in corpus.problems()].index(name), start=1)
    assert (run.success, run.gap <= corpus.GAP) == (True, True)
    assert run.to_end <= 4 * run.to_gap


def test_six_digits_on_the_problems_of_hock_and_schittkowski():
    import hock_schittkowski

    for case in hock_schittkowski.problems():
        arguments = {"bounds": case.bounds, "constraints": case.constraints}
        result = nsbfgs.minimize(case.fun, case.x0, jac=True, **arguments)
        assert (case.name, result.success, result.maxcv <= 1e-6) == (case.name, True, True)
        assert result.fun == pytest.approx(case.optimum, rel=1e-6, abs=1e-6), case.name

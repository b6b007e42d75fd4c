"""What each heuristic is worth: the same problems, with one taken out at a time."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from unittest import mock

from common import run_sections, table

import large
import numpy as np
import real
import verdicts

import nsbfgs
from nsbfgs.phases.restarts import _RESTARTS
from nsbfgs.problems import Problem, _haarala, get

MOST_DIGITS = 10
Switch = Callable[[], AbstractContextManager[Any]]


class Case(NamedTuple):
    method: str
    fun: Callable[..., Any]
    x0: np.ndarray
    gap: Callable[[np.ndarray], float]
    bounds: Any = None
    jac: bool | None = True
    #: The gap that noise excuses.
    excused: float = 0.0


def case(method: str, problem: Problem, jac: bool | None = True) -> Case:
    fun = problem.fun if jac else problem.value
    return Case(method, fun, problem.x0, problem.gap, problem.bounds, jac)


def setting(name: str, value: object) -> Switch:
    return lambda: mock.patch(f"nsbfgs.{name}", value)


def without_check(name: str) -> Switch:
    def nothing(*arguments: Any) -> Iterator[None]:
        yield from ()

    return setting(name, nothing)


def only_restarts(*kept: int) -> Switch:
    return setting("phases.restarts._RESTARTS", tuple(_RESTARTS[k] for k in kept))


def ablate(title: str, cases: Sequence[Case], maxfun: int, switches: dict[str, Switch]) -> None:
    def row(label: str, switch: Switch) -> list[object]:
        with switch(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = [
                nsbfgs.minimize(
                    each.fun, each.x0, (), each.method, each.jac,
                    bounds=each.bounds, options={"maxfun": maxfun},
                )
                for each in cases
            ]  # fmt: skip
        runs = zip(cases, results, strict=True)
        gaps = np.array([each.gap(result.x) - each.excused for each, result in runs])
        success = np.array([result.success for result in results])
        digits = -np.log10(gaps.clip(10.0**-MOST_DIGITS, 1)).mean()
        false = (success & (gaps > 1e-4)).sum(), (~success & (gaps <= 1e-6)).sum()
        calls = np.exp(np.mean(np.log([result.nfev for result in results])))
        return [label, f"{digits:.2f}", (gaps <= 1e-6).sum(), *false, round(calls)]

    header = "without", "digits", "gap ≤ 1e-6", "false successes", "false failures", "calls"
    rows = (row(*each) for each in ({"nothing": nullcontext} | switches).items())
    table(f"{title}: {len(cases)} runs of at most {maxfun} calls", header, rows)


def _haarala_set(n: int, seeds: Iterable[int | None]) -> list[Problem]:
    problems = (get(name, n, seed=seed) for name in _haarala._FREE for seed in seeds)
    return [each for each in problems if each.optimum is not None]


def _rosenbrock(sizes: Iterable[int]) -> list[Problem]:
    return [get("rosenbrock-p", n, p) for n in sizes for p in (1, 1.01)]


def _on_every_kink(n: int, weight: float) -> Problem:
    """Total variation from a constant on the lower bound. Its minimizer is the mean."""
    signal = np.repeat([2.0, 4], n // 2)

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        jumps = weight * np.where(np.diff(x) > 0, 1, -1)
        g = x - signal - np.diff(jumps, prepend=0, append=0)
        return (x - signal) @ (x - signal) / 2 + jumps @ np.diff(x), g

    return Problem(fun, np.zeros(n), [(0, None)], fun(np.full(n, 3.0))[0])


def limited() -> None:
    problems = _haarala_set(100, (None, 1)) + _rosenbrock((100, 101))
    here = "methods.limited.descent."
    switches = {
        "the learnt diagonal": setting(
            "matrices.limited.LimitedMatrix.learn_diagonal", mock.Mock()
        ),
        "the rule for θ among kinks": setting(here + "_FULLY_KINKED", math.inf),
        "the adaptation of that rule": setting(here + "_ADAPTATION_STEPS", math.inf),
        "its growing tolerance of halvings": setting(here + "_STEPS_PER_HALVING", math.inf),
        "more than 10 pairs": setting("methods.limited.lbfgsbns._LAST_MAXCOR", 10),
    }
    ablate("L-BFGS-B-NS", [case("l-bfgs-b-ns", each) for each in problems], 20_000, switches)


def momentum() -> None:
    problems = [*large.problems(shrink=4), *_rosenbrock((1001,)), get("chained-lq", 1000)]
    annealing = "methods.momentum.annealing."
    switches = {
        "a size for each variable": setting("methods.momentum.velocity._SIZE_RATE", 0),
        "evening out those sizes": setting("methods.momentum.velocity._SIZE_NOISE", 1e-9),
        "a longer step after the opening": setting(annealing + "_FIRST_GROWTH", 1),
        "longer cycles": setting(annealing + "_CYCLE_GROWTH", 1),
    }
    ablate("Momentum", [case("momentum", each) for each in problems], 20_000, switches)


def metric() -> None:
    makers = real.panel, real.polynomial, real.autoregression, real.trend
    cases = [case("auto", make().problem()) for make in makers]
    cases += [case("auto", each)._replace(x0=last) for each, last in real.warm_problems()]
    annealing = "methods.momentum.annealing."
    switches = {
        "the metric": setting("methods.momentum.whitening.survey", lambda _: (0.0, False)),
        "its Fourier basis": setting("methods.momentum.whitening._COSINE_MARGIN", math.inf),
        "the projection in its norm": setting("matrices.projection._MOST_MET", 0),
        "leaving a warm start": setting("engine.landscape._SLIGHT_MOVE", 0),
        "fast growth of steps that were too short": setting(annealing + "_MOST_CORRECTION", 5),
        "extra damping": setting(annealing + "_EXTRA_DAMPING", 1),
    }
    ablate("The learnt metric", cases, 10_000, switches)


def checks() -> None:
    disguised = map(verdicts.disguised, range(300))
    cases = [Case("auto", *each[:3], excused=each.excused) for each in disguised]
    cases += [case("auto", each) for each in _rosenbrock((100, 1000))]
    switches = {
        "units at the start": without_check("methods.auto.check_first_units"),
        "units": without_check("checks.end.check_units"),
        "smoothness": without_check("checks.end.check_smoothness"),
        "stationarity": without_check("checks.end.check_stationarity"),
    }
    ablate("The checks of auto", cases, 10_000, switches)


def restarts() -> None:
    problems = _haarala_set(50, (None,)) + _rosenbrock((51, 101))
    problems += [_on_every_kink(10, 30), _on_every_kink(24, 24)]
    cases = [case(method, each) for method in ("l-bfgs-b-ns", "lmbm") for each in problems]
    cases += [case("l-bfgs-b-ns", each, None) for each in _haarala_set(4, (None, 1))]
    switches = {
        "close restart": only_restarts(1, 2, 3),
        "far restart": only_restarts(0, 2, 3),
        "wide restarts": only_restarts(0, 1),
        "giving up far behind": setting("descent.descent._WINDOWS_BEHIND", math.inf),
    }
    ablate("Restarts", cases, 20_000, switches)


if __name__ == "__main__":
    run_sections(limited, momentum, metric, checks, restarts)

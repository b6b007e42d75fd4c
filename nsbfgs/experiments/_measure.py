"""Run one method, ours or SciPy's, on one problem under the same meter and the same budget."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from nsbfgs._native import VERSION
from nsbfgs.base import validation
from nsbfgs.base.box import Box
from nsbfgs.base.result import Reason, Result
from nsbfgs.checkpoints.file import CheckpointError
from nsbfgs.constraints.forms import is_empty
from nsbfgs.engine.objective import drive
from nsbfgs.engine.workers import mapper
from nsbfgs.experiments import _peers
from nsbfgs.experiments._blame import described, place_of
from nsbfgs.experiments._environment import require_package
from nsbfgs.experiments._meter import Meter
from nsbfgs.experiments._peers import PEERS
from nsbfgs.experiments._progress import live_line
from nsbfgs.experiments._results_file import ALIASES, FORMAT, Record, one_name
from nsbfgs.methods import METHODS, configured
from nsbfgs.methods.solver import Solver
from nsbfgs.problems._problem import Problem, relative_gap

Method: TypeAlias = Solver | str

NAMES = [name for name in (*METHODS, *PEERS) if name not in ALIASES]


def method_name(method: Method) -> str:
    if isinstance(method, Solver):
        return method.name
    if one_name(str(method)) not in NAMES:
        raise validation.unknown_name("method", method, NAMES)
    return one_name(method)


def _solver(method: Method, options: Mapping[str, Any] | None) -> Solver:
    """The options of a peer are checked as those of L-BFGS-B-NS, which has them all."""
    if isinstance(method, str):
        method = "l-bfgs-b-ns" if method_name(method) in PEERS else method_name(method)
    return configured(method, options)


def options_for_each(methods: list[Any], options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Give each method the options that it has, and check them. Each must suit some method."""
    per_method: list[dict[str, Any]] = []
    known: set[str] = set()
    for method in methods:
        peer = PEERS.get(method_name(method))
        names = peer.options if peer else vars(_solver(method, None)).keys()
        per_method.append({name: value for name, value in options.items() if name in names})
        _solver(method, per_method[-1])
        known.update(names)
        if peer:
            require_package("scipy")
    for name in options.keys() - known:
        raise validation.unknown_name(
            f"{' or '.join(map(method_name, methods))} option", name, known
        )
    return per_method


def refuse_checkpoint(options: Mapping[str, Any] | None, command: str) -> None:
    for name in "checkpoint", "checkpoint_seconds":
        if (options or {}).get(name) is not None:
            raise ValueError(f"{name} is for one run, and {command} makes several; use solve")


def check_fit(problem: Problem, method: Method, options: Mapping[str, Any]) -> None:
    """Refuse, with no call of the objective, a run that cannot start."""
    solver = _solver(method, options)
    solver._check_problem(Box(problem.bounds, problem.n))
    if method_name(method) in PEERS:
        _peers.check_fit(method_name(method), problem)
    if not is_empty(problem.constraints):
        try:
            replace(solver, disp=False).start(
                problem.x0, bounds=problem.bounds, constraints=problem.constraints
            )
        except Exception as error:
            if place_of(error) is None:  # one of our own refusals
                raise
            raise ValueError(f"constraints of {problem.name}: {described(error)}") from error


def measure(
    problem: Problem,
    method: Method,
    options: Mapping[str, Any],
    seed: int | None = None,
    live: bool = False,
) -> tuple[Record, Result]:
    """The record and the result. If the run raised, the exception is `result.error`."""
    name = method_name(method)
    solver = _solver(method, {**({} if seed is None else {"seed": seed}), **options})
    meter = Meter(problem, values_only=name == "nsqn", ctol=solver.ctol)
    if name in PEERS:
        import scipy.optimize  # noqa: F401 (not on the clock)
    maxcv: float | None
    meter.started = time.perf_counter()
    try:
        with live_line(name, meter, live and not solver.disp):
            if name in PEERS:
                result = _peers.run(name, problem, meter, options)
            else:
                result = _run(solver, problem, meter)
        maxcv, feasible = meter.violation(result.x)
    except CheckpointError:  # bad input, though only the first call may show it
        raise
    except BaseException as error:
        reason, message = "error", described(error)
        if isinstance(error, KeyboardInterrupt):
            reason, message = Reason.UNFINISHED, Reason.UNFINISHED.message
        result = Result(x=meter.lowest_x, fun=meter.lowest, reason=reason, message=message)
        result.error = error
        maxcv, feasible = meter.lowest_maxcv, True
    seconds, near = time.perf_counter() - meter.started, problem.optimum_near(result.x)
    credited = result.fun if feasible else None
    asked = {key: value for key, value in options.items() if not key.startswith("checkpoint")}
    record = new_record(problem.name, problem.n, problem.p, name, asked, seed) | {
        "fun": _finite(result.fun),
        "gap": _finite(relative_gap(credited, near)),
        "global_gap": _finite(relative_gap(credited, problem.optimum)),
        "optimum": _finite(near),
        "maxcv": _finite(maxcv),
        "feasible": None if maxcv is None else feasible,
        "nit": result.get("nit"),
        "nfev": meter.calls,
        "seconds": seconds,
        "objective_seconds": _finite(meter.seconds),
        "reason": str(result.reason),
        "message": result.message,
        "success": bool(result.get("success")),
        "certified": bool(result.get("certified")),
        "ran": result.get("method", name),
        **meter.thinned_history(_finite(credited), _finite(near)),
    }
    return record, result


def _run(solver: Solver, problem: Problem, meter: Meter) -> Result:
    """`solver.minimize`, but the meter also sees the workers' calls and those of a checkpoint."""
    jac = validation.objective(meter, meter.jac)
    run = solver.start(
        problem.x0,
        bounds=problem.bounds,
        jac=True if callable(jac) else jac,
        constraints=problem.constraints,
    )
    meter.follow(run)
    with mapper(solver.workers) as parallel_map:
        return drive(run, meter, (), jac, parallel_map and meter.around(parallel_map))


def new_record(
    problem: str, n: int, p: float | None, method: str, options: Mapping[str, Any], seed: int | None
) -> Record:
    """The record of a run that left no numbers. docs/results-format.md describes the fields."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "problem": problem,
        "n": n,
        "p": p,
        "method": method,
        "options": dict(options),
        "seed": seed,
        **dict.fromkeys(("fun", "gap", "global_gap", "optimum", "maxcv", "feasible")),
        **dict.fromkeys(("nit", "nfev", "seconds", "objective_seconds")),
        "reason": "error",
        "message": "",
        "success": False,
        "certified": False,
        "ran": method,
        "history_seconds": [],
        "history": [],
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None

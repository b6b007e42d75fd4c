"""One run of one method on one named problem."""

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from nsbfgs.base.validation import brief
from nsbfgs.engine.objective import attach
from nsbfgs.experiments import _outputs, _user_problem
from nsbfgs.experiments._blame import described
from nsbfgs.experiments._environment import PathLike
from nsbfgs.experiments._measure import (
    check_fit,
    measure,
    method_name,
    new_record,
    options_for_each,
)
from nsbfgs.experiments._peers import PEERS
from nsbfgs.experiments._results_file import (
    DEEPEST,
    Notify,
    Record,
    has_failed,
    is_feasible,
    is_shallow,
    plain,
    warn,
)


class Cell(NamedTuple):
    problem: str
    n: int
    p: float | None
    method: str
    options: dict[str, Any]
    seed: int | None

    def run(self, loaded: Callable[[], None]) -> Record:
        """`loaded` is called when the imports are done and the problem is built."""
        try:
            problem = _user_problem.load(self.problem, self.n, self.p, self.seed)
            if self.method in PEERS:
                import scipy.optimize  # noqa: F401
            loaded()
            return measure(problem, self.method, self.options, self.seed)[0]
        except (_user_problem.NotFoundError, ImportError):  # the worker's fault, not the run's
            raise
        except (Exception, SystemExit) as error:
            return self.failure("error", described(error))

    def failure(self, reason: str, message: str) -> Record:
        return new_record(*self) | {"reason": reason, "message": message}


def recordable(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options as a record holds them: 1e5 is 100000, and None is the default, so left out."""
    recorded = {}
    for name, value in (options or {}).items():
        value = value.tolist() if hasattr(value, "tolist") else value
        recorded[name] = value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if not is_shallow(value, DEEPEST - 2):  # it lies within the options, within the record
            raise ValueError(f"option {name} is nested too deep")
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError(f"option {name}={brief(value)} cannot be recorded as JSON") from None
    return plain(recorded)


def solve(
    problem: str,
    n: int | None = None,
    p: float | None = None,
    method: str = "auto",
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    save_x: PathLike | None = None,
    progress: bool = False,
    notify: Notify = warn,
) -> Record:
    """Run one method on a named problem, and return the record that a sweep would hold.

    Parameters
    ----------
    problem : str
        One of `nsbfgs.problems.names()`, "module:function" or "file.py:function".
    n : int, optional
        The number of variables.
    p : float, optional
        The exponent of "rosenbrock-p", or the argument p of a function that builds a problem.
    method : str, default "auto"
        A method of `nsbfgs.minimize`, or "scipy", "scipy-tight", "slsqp" or "slsqp-tight".
    seed : int, optional
        Gives a random start, and seeds the method.
    options : mapping, optional
        The options of the method. With `checkpoint`, the same call resumes the run.
    save_x : path, optional
        A text file for the best point. A run that fails or is interrupted does not replace a
        file that is there: its point goes beside it, with ".unfinished" before the suffix.
    progress : bool, default False
        Show the calls, the best f, the stage and the time, if standard error is a terminal.
    notify : callable, optional
        Gets a message if `save_x` was not written. By default it is a warning.

    Returns
    -------
    dict
        The record. If the objective raised, its "reason" is "error". After Ctrl-C, the
        exception has it as the attribute `record`.

    Examples
    --------
    >>> record = nsbfgs.experiments.solve("maxq", n=10, method="bfgs")
    >>> record["success"], record["gap"] < 1e-8
    (True, True)
    """
    (options,) = options_for_each([method_name(method)], recordable(options))
    if save_x is not None:
        in_use = {
            "the problem's file": _user_problem.source(problem),
            "the checkpoint": options.get("checkpoint"),
        }
        _outputs.require_replaceable("save_x", save_x, in_use)
    loaded = _user_problem.load(problem, n, p, seed)
    check_fit(loaded, method, options)
    record, result = measure(loaded, method, options, seed, progress)
    if save_x is not None and record["fun"] is None:
        notify(f"there is no point to save, so {save_x} is not written")
    elif save_x is not None:
        sound = not (has_failed(record) or "error" in result) and is_feasible(record)
        _outputs.save_point(result.x, save_x, sound, notify)
    if isinstance(result.get("error"), KeyboardInterrupt):
        attach(result["error"], "record", record)
        raise result["error"]
    return record

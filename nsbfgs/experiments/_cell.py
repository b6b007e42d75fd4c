"""One run of one method on one named problem."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nsbfgs.engine.objective import attach
from nsbfgs.experiments import _user_problem
from nsbfgs.experiments._environment import PathLike, require_writable
from nsbfgs.experiments._measure import check_fit, measure, method_name, new_record, share_options
from nsbfgs.experiments._results_file import Record


class Cell(NamedTuple):
    problem: str
    n: int
    p: float | None
    method: str
    options: dict[str, Any]
    seed: int | None

    def run(self) -> Record:
        try:
            problem = _user_problem.load(self.problem, self.n, self.p, self.seed)
            return measure(problem, self.method, self.options, self.seed)[0]
        except (Exception, SystemExit) as error:
            return self.failure("error", f"{type(error).__name__}: {error}")

    def failure(self, reason: str, message: str) -> Record:
        return new_record(*self) | {"reason": reason, "message": message}


def recordable(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options as a record holds them: 1e5 is 100000, and None is the default, so left out."""
    plain = {}
    for name, value in sorted((options or {}).items()):
        value = value.tolist() if hasattr(value, "tolist") else value
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError(f"option {name}={value!r} cannot be recorded as JSON") from None
        if value is not None:
            plain[name] = int(value) if isinstance(value, float) and value.is_integer() else value
    return plain


def solve(
    problem: str,
    n: int | None = None,
    p: float | None = None,
    method: str = "auto",
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    save_x: PathLike | None = None,
) -> Record:
    """Run one method on a named problem, and return the record that a sweep would hold.

    The best point is written to `save_x` as text. After Ctrl-C, the exception has the `record`.
    """
    if save_x is not None:
        require_writable("save_x", save_x)
    (options,) = share_options([method_name(method)], recordable(options))
    loaded = _user_problem.load(problem, n, p, seed)
    check_fit(loaded, method, options)
    record, result = measure(loaded, method, options, seed)
    if save_x is not None:
        np.savetxt(save_x, result.x)
    if isinstance(result.get("error"), KeyboardInterrupt):
        attach(result["error"], "record", record)
        raise result["error"]
    return record

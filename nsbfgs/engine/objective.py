"""Drive a run with the user's function: the only place that calls it."""

import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsbfgs.base.point import Vector
from nsbfgs.base.result import Result
from nsbfgs.base.validation import brief
from nsbfgs.engine.run import Run
from nsbfgs.engine.workers import mapper

#: From this n, a copy of the gradient costs more than finding out whether it is needed.
_LARGE = 4000


@dataclass(frozen=True)
class WithArguments:
    """Unlike a closure, this can be sent to a worker process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Vector) -> Any:
        return self.function(x, *self.args)


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def drive(run: Run, fun: Callable[..., Any], args: Any, jac: Any, workers: Any) -> Result:
    """Run to the end. An exception leaves with the best result so far as its `result`."""
    args = as_tuple(args)
    run._drive()
    try:
        if jac is True or callable(jac):
            _drive_by_gradients(run, fun, args, jac)
        else:
            _drive_by_values(run, WithArguments(fun, args), workers)
    except BaseException as error:
        run._abandon()
        attach(error, "result", run.result)
        raise
    return run.result


def _drive_by_gradients(run: Run, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any) -> None:
    spares_copies = run._x.size >= _LARGE and sys.implementation.name == "cpython"
    while not run._done:
        run._asked = True
        f = fun(run._x.copy(), *args)
        if jac is True:
            f, g = f if type(f) is tuple and len(f) == 2 else split_pair(f)
        else:
            g = jac(run.ask(), *args) if run._wants_gradient else None
        if spares_copies and type(g) is np.ndarray and g.flags.owndata and g.flags.writeable:
            control = object()  # what a count of one reference is depends on the version
            is_alone = sys.getrefcount(g) == sys.getrefcount(control)
            run._unshared = g if is_alone and not weakref.getweakrefcount(g) else None
        run.tell(f, g)
        g = run._unshared = None  # the next call of fun may need the memory


def split_pair(returned: Any) -> tuple[Any, Any]:
    try:
        f, g, *_ = returned  # SciPy ignores anything more
    except (TypeError, ValueError):
        raise ValueError(
            f"with jac=True, fun must return a pair (f, gradient), not {brief(returned)}"
        ) from None
    return f, g


def attach(error: BaseException, name: str, outcome: Any) -> None:
    """Set `error.name`, or `error.nsbfgs_name` if the exception uses that name itself."""
    taken = hasattr(error, name) and type(getattr(error, name)) is not type(outcome)
    vars(error)[f"nsbfgs_{name}" if taken else name] = outcome  # even if it is frozen


def _drive_by_values(run: Run, fun: WithArguments, workers: Any) -> None:
    with mapper(workers, fun) as parallel_map:
        while not run.done:
            probes = run._probes_due() if parallel_map else None
            for f in [fun(run.ask())] if probes is None else parallel_map(fun, probes):
                if not run.done and (probes is None or not run._is_last_call):
                    run.ask()
                    run.tell(f)

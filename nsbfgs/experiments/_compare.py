"""Our methods beside SciPy's, on one problem with one budget."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from nsbfgs.base import validation
from nsbfgs.base.result import Result
from nsbfgs.constraints.forms import is_empty
from nsbfgs.engine.objective import WithArguments, as_tuple, attach
from nsbfgs.experiments import _peers, _plots
from nsbfgs.experiments._environment import PathLike
from nsbfgs.experiments._measure import (
    Method,
    check_fit,
    measure,
    method_name,
    options_for_each,
    refuse_checkpoint,
)
from nsbfgs.experiments._results_file import Record
from nsbfgs.experiments._study import SOLVED, against_the_lowest, basin_note
from nsbfgs.experiments._tables import outcome_table
from nsbfgs.methods.solver import Solver
from nsbfgs.problems._problem import Problem

OUR_METHODS = "auto", "l-bfgs-b-ns", "l-bfgs-b-ns-thesis"
BUDGET = 15_000  # SciPy's default


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. Printing it gives the table.

    Parameters
    ----------
    records : dict
        For each method's name, its record, as in a results file.
    results : dict
        For each method's name, its `Result`.
    tolerance : float
        The table gives the calls and the seconds to this gap.

    Examples
    --------
    >>> comparison = nsbfgs.compare(nsbfgs.problems.get("maxq", 4), methods="bfgs")
    >>> comparison.results["bfgs"].x.shape
    (4,)
    """

    records: dict[str, Record]
    results: dict[str, Result]
    tolerance: float = SOLVED

    def __repr__(self) -> str:
        records, known = self._with_gaps()
        unknown = "The optimum is not known, so gaps are to the lowest f here."
        note = basin_note(records) if known else unknown
        return f"{outcome_table(list(self.records), records, self.tolerance)}\n{note}".rstrip()

    def plot(self, path: PathLike) -> None:
        """Draw the gap against the calls.

        Parameters
        ----------
        path : path
            The file to write, which ends in .png, .pdf or .svg.
        """
        _plots.comparison(list(self.records), self._with_gaps()[0], path)

    def _with_gaps(self) -> tuple[list[Record], bool]:
        records = list(self.records.values())
        if any(record["optimum"] is not None for record in records):
            return records, True
        return against_the_lowest(records), False


def compare(
    fun: Callable[..., Any] | Problem,
    x0: Any = None,
    args: Any = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    optimum: float | None = None,
    methods: Method | Iterable[Method] = OUR_METHODS,
    maxfun: int = BUDGET,
    options: Mapping[str, Any] | None = None,
    tolerance: float = SOLVED,
    progress: bool = False,
) -> Comparison:
    """Run our methods, and SciPy's both at its defaults and with tight tolerances.

    SciPy's is L-BFGS-B, or under constraints SLSQP, which is left out above 2,000 variables.

    Parameters
    ----------
    fun : callable or Problem
        As in `nsbfgs.minimize`, or a `Problem`, which brings the next arguments up to `optimum`.
    x0 : array_like
        The start.
    args : tuple, optional
        More arguments for `fun` and `jac`.
    jac : bool, callable or str, optional
        As in `nsbfgs.minimize`.
    bounds : sequence or Bounds, optional
        As in `nsbfgs.minimize`.
    constraints : constraint or sequence of constraints, optional
        As in `nsbfgs.minimize`. A run that ends on an infeasible point has no gap.
    optimum : float, optional
        The least f. Without it, gaps are to the lowest f of the comparison.
    methods : str, Solver or an iterable of them, optional
        By default "auto", "l-bfgs-b-ns" and "l-bfgs-b-ns-thesis".
    maxfun : int, default 15000
        The most calls of the objective in each run.
    options : mapping, optional
        Each method gets those that it has.
    tolerance : float, default 1e-6
        The table gives the calls and the seconds to this gap. It does not stop a run.
    progress : bool, default False
        Show the calls, the best f, the stage and the time, if standard error is a terminal.

    Returns
    -------
    Comparison
        If `fun` raises, the exception has the comparison so far as its attribute `comparison`.

    Examples
    --------
    >>> def fun(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> comparison = nsbfgs.compare(fun, [0.3, -2], jac=True, optimum=0, methods="auto")
    >>> list(comparison.records)
    ['auto', 'scipy', 'scipy-tight']
    >>> comparison.records["auto"]["gap"] < 1e-8
    True
    """
    if isinstance(fun, Problem):
        if any(each is not None for each in (x0, jac, bounds, optimum)) or not is_empty(
            constraints
        ):
            raise ValueError("a Problem brings its own x0, jac, bounds, constraints and optimum")
        problem = fun
    else:
        jac, args = validation.objective(fun, jac), as_tuple(args)
        problem = Problem(
            WithArguments(fun, args),
            x0,
            bounds,
            validation.optional(validation.number())("optimum", optimum),
            jac=WithArguments(jac, args) if callable(jac) else jac,
            constraints=constraints,
            name=getattr(fun, "__name__", "objective"),
        )
    refuse_checkpoint(options, "compare")
    tolerance = validation.number(0)("tolerance", tolerance)
    chosen = [methods] if isinstance(methods, str | Solver) else list(methods)
    chosen += [peer for peer in _peers.rivals(problem) if peer not in map(method_name, chosen)]
    budget = {"maxfun": validation.count(1)("maxfun", maxfun)}
    per_method = options_for_each(chosen, {**budget, **(options or {})})
    for method, own in zip(chosen, per_method, strict=True):
        check_fit(problem, method, own)

    comparison = Comparison({}, {}, tolerance)
    try:
        for method, own in zip(chosen, per_method, strict=True):
            name = method.name if isinstance(method, Solver) else method.lower()
            if name in _peers.PEERS:
                own |= _peers.PEERS[name].tolerances
            repeats = sum(label.partition(" ")[0] == name for label in comparison.records)
            label = f"{name} ({repeats + 1})" if repeats else name
            outcome = measure(problem, method, own, live=progress)
            comparison.records[label], comparison.results[label] = outcome
            if "error" in comparison.results[label]:
                raise comparison.results[label]["error"]
    except BaseException as error:
        attach(error, "comparison", comparison)
        raise
    return comparison

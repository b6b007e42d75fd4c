"""General constraints beside SciPy's SLSQP and trust-constr, each at its default options."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

from common import run_sections, table

import hock_schittkowski
import numpy as np
import scipy.optimize
from hock_schittkowski import Case
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import nsbfgs


def kinked_problems() -> list[Case]:
    random, n = np.random.default_rng(0), 20
    mixing, target, eye = random.normal(size=(60, n)), random.normal(size=60), np.eye(60)
    centre = 2 * random.normal(size=n)

    def misfit(x: np.ndarray) -> tuple[float, np.ndarray]:
        return abs(mixing @ x - target).sum(), np.sign(mixing @ x - target) @ mixing

    def least_misfit(rows: np.ndarray, limits: np.ndarray) -> float:
        """Under rows @ x <= limits, by a linear program."""
        program = linprog(
            np.r_[np.zeros(n), np.ones(60)],
            np.block([[mixing, -eye], [-mixing, -eye], [rows, np.zeros((len(rows), 60))]]),
            np.r_[target, -target, limits],
            bounds=(None, None),
        )
        return program.fun

    def distance(x: np.ndarray) -> tuple[float, np.ndarray]:
        return (x - centre) @ (x - centre), 2 * (x - centre)

    def largest_slope(x: np.ndarray) -> np.ndarray:
        return np.sign(x) * (np.arange(n) == abs(x).argmax())

    ones, rises, x0 = np.ones((1, n)), np.diff(np.eye(n), axis=0), np.zeros(n)
    on_simplex = least_misfit(np.r_[ones, -ones, -np.eye(n)], np.r_[1, -1, x0])
    shrunk = np.sign(centre) * np.maximum(abs(centre) - 1, 0)
    diamond = NonlinearConstraint(lambda x: abs(x).sum(), -np.inf, abs(shrunk).sum(), np.sign)
    cube = NonlinearConstraint(lambda x: abs(x).max(), -np.inf, 1, largest_slope)
    return [
        Case("simplex", misfit, x0, on_simplex, [LinearConstraint(ones, 1, 1)], [(0, None)] * n),
        Case("monotone", misfit, x0, least_misfit(-rises, x0[1:]), [LinearConstraint(rises, 0)]),
        Case("L1 ball", distance, x0, distance(shrunk)[0], [diamond]),
        Case("max-norm ball", distance, x0, distance(centre.clip(-1, 1))[0], [cube]),
    ]


def error(case: Case, x: np.ndarray) -> float:
    """The gap or the violation, whichever is larger."""
    errors = [abs(case.fun(x)[0] - case.optimum) / (1 + abs(case.optimum))]
    for each in case.constraints:
        values = each.A @ x if isinstance(each, LinearConstraint) else np.array(each.fun(x))
        errors += [np.max(each.lb - values), np.max(values - each.ub)]
    return max(errors)


def without_derivatives(case: Case) -> Case:
    constraints = [
        each
        if isinstance(each, LinearConstraint)
        else NonlinearConstraint(each.fun, each.lb, each.ub)
        for each in case.constraints
    ]
    return case._replace(constraints=constraints)


def solve(case: Case, method: str, has_derivatives: bool = True) -> scipy.optimize.OptimizeResult:
    minimize = nsbfgs.minimize if method == "auto" else scipy.optimize.minimize
    fun = case.fun if has_derivatives else lambda x: case.fun(x)[0]
    constraints = (case if has_derivatives else without_derivatives(case)).constraints
    return minimize(
        fun,
        case.x0,
        (),
        method,
        has_derivatives or None,
        bounds=case.bounds,
        constraints=constraints,
    )


def score(title: str, cases: Sequence[Case]) -> None:
    def rows(has_derivatives: bool) -> Iterator[list[object]]:
        methods = "auto", "SLSQP", "trust-constr"
        results = {
            method: [solve(each, method, has_derivatives) for each in cases] for method in methods
        }
        for method, found in results.items():
            errors = np.array(
                [error(case, each.x) for case, each in zip(cases, found, strict=True)]
            )
            claims = np.array([each.success for each in found])
            calls = np.array([each.nfev for each in found])
            ratios = calls / [each.nfev for each in results["SLSQP"]]
            counts = (
                (errors <= 1e-6).sum(),
                (claims & (errors > 1e-4)).sum(),
                round(np.median(calls)),
            )
            means = f"{np.exp(np.log(ratios).mean()):.1f}", f"{ratios.max():.1f}"
            yield ["given" if has_derivatives else "none", method, *counts, *means]

    header = "derivatives", "method", "within 1e-6", "false successes", "median calls"
    table(
        f"{title}: {len(cases)} problems",
        (*header, "calls / SLSQP's", "worst"),
        chain(rows(True), rows(False)),
    )


def smooth() -> None:
    score("Hock and Schittkowski", hock_schittkowski.problems())


def kinked() -> None:
    score("Kinked", kinked_problems())


def shaped_fit(n: int, order: int, power: int) -> Case:
    """The curve nearest to noisy data, among those whose differences of this order are positive."""
    y = np.exp(np.linspace(0, 2, n)) + np.random.default_rng(0).standard_t(4, n)
    rows = sparse.eye(n, format="csr")
    for _ in range(order):
        rows = rows[1:] - rows[:-1]

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        return (abs(x - y) ** power).sum(), power * abs(x - y) ** (power - 1) * np.sign(x - y)

    if power == 2:
        least = fun(scipy.optimize.isotonic_regression(y).x)[0]
    else:
        least = linprog(np.ones(2 * n), sparse.hstack([-rows, rows]), rows @ y).fun
    name = f"{('increasing', 'convex')[order - 1]} L{power} fit"
    return Case(name, fun, y, least, [LinearConstraint(rows, 0)])


def large() -> None:
    def row(case: Case) -> list[object]:
        result = solve(case, "auto")
        found = f"{error(case, result.x):.0e}", result.reason, result.nfev
        return [case.name, case.x0.size, result.method, *found]

    cases = (
        shaped_fit(400, 2, 1),
        shaped_fit(400, 1, 1),
        shaped_fit(4000, 1, 2),
        shaped_fit(4000, 1, 1),
    )
    header = "problem", "n", "stages", "error", "reason", "calls"
    table("A row for each variable", header, map(row, (*cases, shaped_fit(4000, 2, 1))))


def few_rows() -> None:
    """The worst of 100 random scenarios for a portfolio, under a budget."""

    def row(n: int) -> list[object]:
        losses = np.random.default_rng(0).normal(size=(100, n))
        least = linprog(
            np.r_[np.zeros(n), 1], np.c_[losses, -np.ones(100)], np.zeros(100), [[1] * n + [0]],
            [1], [(0, None)] * n + [(None, None)],
        ).fun  # fmt: skip
        result = nsbfgs.minimize(
            lambda x: ((losses @ x).max(), losses[(losses @ x).argmax()]), np.full(n, 1 / n),
            jac=True, bounds=[(0, None)], constraints=LinearConstraint(np.ones(n), 1, 1),
        )  # fmt: skip
        return [n, result.method, f"{abs(result.fun - least):.0e}", result.nfev]

    table("One row", ("n", "stages", "error", "calls"), map(row, (300, 600, 3000, 10_000)))


def maxima() -> Iterator[tuple[str, Callable[..., Any], np.ndarray]]:
    random, t = np.random.default_rng(0), np.linspace(-1, 1, 2000)
    basis, curve = np.polynomial.chebyshev.chebvander(t, 29), 100 * abs(t - 0.3)
    rows, limits = np.r_[basis, -basis], np.r_[curve, -curve]
    yield "a Chebyshev fit", lambda x: (rows @ x - limits, rows), np.zeros(30)
    points = random.normal(size=(500, 50))
    yield "an enclosing ball", lambda x: (((x - points) ** 2).sum(1), 2 * (x - points)), np.ones(50)
    models = np.eye(20) + 0.1 * random.normal(size=(60, 20, 20))

    def misfits(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals = models @ x - 1
        return np.cosh(residuals).sum(1), np.einsum("sm,smn->sn", np.sinh(residuals), models)

    yield "random scenarios", misfits, np.zeros(20)


def pieces() -> None:
    """SLSQP gets the epigraph: minimize t, with every piece at most t."""

    def row(name: str, fun: Callable[..., Any], x0: np.ndarray) -> list[object]:
        seen: dict[bytes, Any] = {}

        def at(z: np.ndarray) -> Any:
            return seen.setdefault(z[:-1].tobytes(), fun(z[:-1]))

        def largest(x: np.ndarray) -> tuple[float, np.ndarray]:
            values, jacobian = fun(x)
            return values.max(), jacobian[values.argmax()]

        below = NonlinearConstraint(
            lambda z: at(z)[0] - z[-1], -np.inf, 0, lambda z: np.c_[at(z)[1], 0 * at(z)[0] - 1]
        )
        start, last = np.r_[x0, largest(x0)[0]], np.eye(x0.size + 1)[-1]
        scipy.optimize.minimize(
            lambda z: (z[-1], last), start, (), "SLSQP", True, constraints=below, tol=1e-9
        )
        ours = nsbfgs.minimize_max(fun, x0, jac=True)
        black_box = nsbfgs.minimize(largest, x0, jac=True)
        found = [ours.fun, min(values.max() for values, _ in seen.values()), black_box.fun]
        gap = f"{np.ptp(found) / (1 + abs(ours.fun)):.0e}"
        return [name, x0.size, fun(x0)[0].size, ours.nfev, len(seen), black_box.nfev, gap]

    header = "problem", "n", "pieces", "`minimize_max`", "SLSQP", "`minimize`", "they agree to"
    table("Calls to the end", header, (row(*each) for each in maxima()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(smooth, kinked, large, few_rows, pieces)

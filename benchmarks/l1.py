"""Fits with an L1 penalty, beside SciPy on the split form, libLBFGS's OWL-QN and scikit-learn.

libLBFGS comes from `pip install pylbfgs`.
"""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from common import run_sections, table

import lbfgs
import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.special import expit
from sklearn import datasets, linear_model, preprocessing

import nsbfgs

GAP = 1e-6
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Fit(NamedTuple):
    name: str
    matrix: Any
    target: np.ndarray
    weight: float
    is_logistic: bool = False

    def loss(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        z = self.matrix @ x
        if self.is_logistic:
            f = np.sum(np.logaddexp(0, z) - self.target * z)
            return f, self.matrix.T @ (expit(z) - self.target)
        return (z - self.target) @ (z - self.target) / 2, self.matrix.T @ (z - self.target)

    def value(self, x: np.ndarray) -> float:
        return self.loss(x)[0] + self.weight * abs(x).sum()


def fits() -> Iterator[Fit]:
    def quadratic_terms(data: np.ndarray) -> np.ndarray:
        terms = preprocessing.PolynomialFeatures(2).fit_transform(preprocessing.scale(data))
        return preprocessing.scale(terms[:, terms.std(axis=0) > 1e-9])

    tumours, is_benign = datasets.load_breast_cancer(return_X_y=True)
    yield Fit("breast cancer, logistic", quadratic_terms(tumours), is_benign, 3.0, True)
    pixels, digits = datasets.load_digits(return_X_y=True)
    yield Fit("digits, logistic", quadratic_terms(pixels), 1 * (digits < 5), 10.0, True)
    patients, progress = datasets.load_diabetes(return_X_y=True)
    yield Fit("diabetes, lasso", quadratic_terms(patients), progress - progress.mean(), 300.0)
    random = np.random.default_rng(0)
    wide = random.normal(size=(300, 5000))
    yield Fit("random wide lasso", wide, wide[:, :30].sum(axis=1) + random.normal(size=300), 40.0)
    blur = sparse.diags([1.0, 4, 6, 4, 1], range(-2, 3), shape=(50_000, 50_000), format="csc")
    spikes = random.normal(size=50_000) * (random.random(50_000) < 0.01)
    yield Fit("random blurred spikes", blur, blur @ spikes + random.normal(size=50_000) / 10, 3.0)


def given(fit: Fit, loss: Loss, x0: np.ndarray) -> np.ndarray:
    return nsbfgs.minimize(loss, x0, jac=True, options={"l1": fit.weight}).x


def inside(fit: Fit, loss: Loss, x0: np.ndarray) -> np.ndarray:
    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = loss(x)
        return f + fit.weight * abs(x).sum(), g + fit.weight * np.sign(x)

    return nsbfgs.minimize(fun, x0, jac=True).x


def split(fit: Fit, loss: Loss, x0: np.ndarray) -> np.ndarray:
    def fun(z: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = loss(np.subtract(*np.split(z, 2)))
        return f + fit.weight * z.sum(), fit.weight + np.r_[g, -g]

    start, options = np.r_[x0, -x0].clip(0), {"ftol": 1e-12, "gtol": 0}
    bounds = scipy.optimize.Bounds(0, np.inf)
    end = scipy.optimize.minimize(fun, start, (), "L-BFGS-B", True, bounds=bounds, options=options)
    return np.subtract(*np.split(end.x, 2))


def owl_qn(fit: Fit, loss: Loss, x0: np.ndarray) -> None:
    def fun(x: np.ndarray, gradient: np.ndarray) -> float:
        f, gradient[:] = loss(x)
        return f

    with contextlib.suppress(lbfgs.LBFGSError):  # it ends when a line search fails
        lbfgs.fmin_lbfgs(
            fun, x0, orthantwise_c=fit.weight, line_search="wolfe", m=10, epsilon=1e-7,
            max_iterations=5000,
        )  # fmt: skip


def to_gap(fit: Fit, solve: Callable[..., Any], goal: float) -> str:
    """The calls and the seconds. The time that this record takes is left out."""
    reached, calls, started = [], 0, time.perf_counter()

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls, started
        f, g = fit.loss(x)
        calls, paused = calls + 1, time.perf_counter()
        if f + fit.weight * abs(x).sum() <= goal:
            reached.append((calls, paused - started))
        started += time.perf_counter() - paused
        return f, g

    solve(fit, loss, np.zeros(fit.matrix.shape[1]))
    return "{} / {:.2g} s".format(*reached[0]) if reached else "not reached"


def by_scikit_learn(fit: Fit, goal: float) -> str:
    """Coordinate descent, at the loosest `tol` that reaches the gap."""
    for tol in 10.0 ** -np.arange(2, 11):
        if fit.is_logistic:
            model = linear_model.LogisticRegression(
                C=1 / fit.weight, l1_ratio=1, solver="liblinear"
            )
        else:
            model = linear_model.Lasso(fit.weight / len(fit.target))
        model.set_params(tol=tol, fit_intercept=False, max_iter=100_000)
        started = time.perf_counter()
        model.fit(fit.matrix, fit.target)
        seconds = time.perf_counter() - started
        if fit.value(model.coef_.ravel()) <= goal:
            return f"{seconds:.2g} s"
    return "not reached"


def cold() -> None:
    def row(fit: Fit) -> list[object]:
        n = fit.matrix.shape[1]
        least = min(fit.value(solve(fit, fit.loss, np.zeros(n))) for solve in (given, split))
        goal = least + GAP * (1 + least)
        cells = [to_gap(fit, solve, goal) for solve in (given, inside, split, owl_qn)]
        return [fit.name, n, *cells, by_scikit_learn(fit, goal)]

    header = "fit", "n", "with `l1`", "inside f", "SciPy, split", "libLBFGS", "scikit-learn"
    table("Calls and seconds to a gap of 1e-6", header, map(row, fits()))


def path() -> None:
    """Twenty weights down to a hundredth of the one that leaves only zeros."""
    fit = next(each for each in fits() if each.name == "random wide lasso")
    zero = np.zeros(fit.matrix.shape[1])

    def calls(solve: Callable[..., Any], is_warm: bool) -> int:
        made, x = [], zero
        for weight in abs(fit.loss(zero)[1]).max() * np.geomspace(0.9, 0.01, 20):
            each = fit._replace(weight=weight)
            x = solve(each, lambda x: made.append(1) or fit.loss(x), x if is_warm else zero)
        return len(made)

    rows = (
        [start, *(calls(solve, start != "zero") for solve in (given, inside, split))]
        for start in ("the last answer", "zero")
    )
    table("Calls for a whole path", ("each from", "with `l1`", "inside f", "SciPy, split"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(cold, path)

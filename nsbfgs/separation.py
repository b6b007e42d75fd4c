"""Separate a point from a convex set, by Shor's updates, BFGS updates or the ellipsoid method.

With the point moved to the origin, each method proposes normals w, and is sent the member q of the
set that minimizes w'q. The first w with w'q > 0 separates. If the set is a subdifferential,
-w is a direction of descent.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nsbfgs.base import validation
from nsbfgs.base.operators import DenseInverse, as_dense, check_shape, initial_inverse
from nsbfgs.base.point import EPSILON, Matrix, Vector, norm

__all__ = ["ConvexSet", "Separation", "descent_step", "ellipsoid", "hull", "separate"]

_Proposals: TypeAlias = Generator[Vector, Vector, None]

#: A margin counts once it is this many roundings for each dimension, so that it is no accident.
_ROUNDINGS = 4


@dataclass(frozen=True)
class ConvexSet:
    """A compact convex set, known by its extreme points.

    Parameters
    ----------
    support : callable
        ``support(d)`` returns a member q that maximizes d'q.
    n : int
        The dimension of the space.

    Examples
    --------
    >>> cube = nsbfgs.separation.ConvexSet(np.sign, 3)
    >>> nsbfgs.separation.separate(cube, [1.1, 0, 0]).found
    True
    """

    support: Callable[[Vector], Any]
    n: int

    def __post_init__(self) -> None:
        if not callable(self.support):
            raise TypeError(f"support must be callable, not {validation.brief(self.support)}")
        object.__setattr__(self, "n", validation.count(1)("n", self.n))


@dataclass(frozen=True, eq=False)
class Separation:
    """What `separate` found.

    Attributes
    ----------
    found : bool
        If False, the point may lie in the set, or the budget was too small.
    normal : ndarray or None
        A unit vector, with normal'point < offset < normal'q for every q in the set.
    offset : float or None
        The middle of that margin.
    nit : int
        The calls of the set's `support`.
    message : str
        The outcome in words.
    """

    found: bool
    normal: Vector | None
    offset: float | None
    nit: int
    message: str


def hull(points: Any) -> ConvexSet:
    """The convex hull of some points.

    Parameters
    ----------
    points : array_like
        The points, as rows.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> nsbfgs.separation.hull([[0, 0], [1, 0], [0, 1]]).support(np.array([2, 1]))
    array([1., 0.])
    """
    rows = validation.finite_rows("points", points)
    return ConvexSet(lambda direction: rows[np.argmax(rows @ direction)], rows.shape[1])


def ellipsoid(matrix: Any, centre: Any = None) -> ConvexSet:
    """The points centre + matrix u with norm(u) <= 1.

    Parameters
    ----------
    matrix : array_like
        It has a row for each dimension.
    centre : array_like, optional
        By default the origin.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> nsbfgs.separation.ellipsoid(np.diag([2, 3])).support(np.array([0, 1]))
    array([0., 3.])
    """
    axes = validation.finite_rows("matrix", matrix)
    middle = _vector("centre", centre, len(axes))

    def support(direction: Vector) -> Vector:
        u = direction @ axes
        return middle + axes @ (u / (norm(u) or 1.0))

    return ConvexSet(support, len(axes))


def separate(
    convex_set: ConvexSet | Any,
    point: Any = None,
    *,
    method: str = "ellipsoid",
    maxiter: int = 10_000,
    seed: int = 0,
) -> Separation:
    """Look for a hyperplane between a point and a convex set.

    Parameters
    ----------
    convex_set : ConvexSet or array_like
        An array stands for the hull of its rows.
    point : array_like, optional
        By default the origin.
    method : {"ellipsoid", "shor", "randomized-shor", "bfgs", "cholesky-bfgs"}
        Only the default, "ellipsoid", is sure to succeed. The others can be quicker for a
        distant point, but may never separate a close one.
    maxiter : int, default 10000
        The most calls of the set's `support`.
    seed : int, default 0
        Seeds the first normal, and the draws of "randomized-shor".

    Returns
    -------
    Separation

    References
    ----------
    The Shor-SR1 study (see the manual's bibliography), chapter 3.

    Examples
    --------
    >>> nsbfgs.separation.separate([[1, 2], [2, -1]]).found
    True
    """
    if not isinstance(convex_set, ConvexSet):
        convex_set = hull(convex_set)
    n, maxiter = convex_set.n, validation.count(1)("maxiter", maxiter)
    point, random = (
        _vector("point", point, n),
        np.random.default_rng(validation.count(0)("seed", seed)),
    )
    proposals = _METHODS[validation.one_of(*_METHODS)("method", method)](n, random)

    normal, nit, unit = next(proposals), 0, 0.0
    while nit < maxiter and 0 < (length := norm(normal)) < math.inf:
        normal, nit = normal / length, nit + 1
        member = _vector("the support point", convex_set.support(-normal), n)
        low, high = float(normal @ point), float(normal @ member)
        if high - low > _ROUNDINGS * n * EPSILON * (abs(normal) @ (abs(point) + abs(member))):
            return Separation(True, normal, (low + high) / 2, nit, "A hyperplane separates them.")
        unit = unit or norm(member - point)  # so that the scale of the set does not matter
        with np.errstate(all="ignore"):
            normal = proposals.send((member - point) / unit)
    why = "within maxiter" if nit == maxiter else "before the method's matrix became singular"
    return Separation(False, None, None, nit, f"No separating hyperplane was found {why}.")


def descent_step(
    fun: Callable[[Vector], Any],
    x: Any,
    subdifferential: ConvexSet | Any,
    *,
    hess_inv0: Any = 1.0,
    maxiter: int = 10_000,
    seed: int = 0,
) -> tuple[Vector | None, DenseInverse]:
    """Find a step that lowers a convex f from a kink, by BFGS updates that stay at that point.

    No proof says that it finds one whenever x is not a minimizer. At a minimizer the trial steps
    shrink to zero.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns f, which must be finite, and a subgradient.
    x : array_like
        The point.
    subdifferential : ConvexSet or array_like
        All the subgradients at x. An array stands for the hull of its rows.
    hess_inv0 : float, array_like or operator, default 1
        The first inverse Hessian: a number, a diagonal, a matrix, or a result's `hess_inv`.
    maxiter : int, default 10000
        The most trial steps. Each calls `fun` and the set's `support` once.
    seed : int, default 0
        Chooses the first subgradient.

    Returns
    -------
    step : ndarray or None
        An s with f(x + s) < f(x), or None if the trials ran out or shrank to nothing.
    hess_inv : operator
        The last matrix, which can be the `hess_inv0` of a solver.

    References
    ----------
    The Shor-SR1 study (see the manual's bibliography), Algorithm 3.5.1.

    Examples
    --------
    >>> pieces = np.array([[1.0, 5.0], [1.0, -4.0]])
    >>> def fun(x):
    ...     return max(pieces @ x), pieces[np.argmax(pieces @ x)]
    >>> step, _ = nsbfgs.separation.descent_step(fun, [0, 0], pieces)
    >>> bool(fun(step)[0] < 0)
    True
    """
    if not isinstance(subdifferential, ConvexSet):
        subdifferential = hull(subdifferential)
    n, support = subdifferential.n, subdifferential.support
    x, maxiter = _vector("x", x, n), validation.count(1)("maxiter", maxiter)
    given = initial_inverse("hess_inv0", hess_inv0)
    check_shape("hess_inv0", given, n)
    inverse = np.dot(np.eye(n), as_dense(given))

    def evaluate(at: Vector) -> tuple[float, Vector]:
        returned = fun(at)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError(
                f"fun must return f and a subgradient, not {validation.brief(returned)}"
            )
        return validation.number()("f", returned[0]), _vector(
            "the subgradient", returned[1], n
        ).copy()

    f = evaluate(x.copy())[0]
    s: Vector = np.random.default_rng(validation.count(0)("seed", seed)).normal(size=n)
    for _ in range(maxiter):
        g = _vector("the support point", support(s / abs(s).max()), n).copy()
        s = -inverse @ g
        if not g @ s < 0 or np.array_equal(x + s, x):
            break
        trial_f, trial_g = evaluate(x + s)
        if trial_f < f:
            return s, DenseInverse(inverse)
        y = trial_g - g
        with np.errstate(all="ignore"):
            updated = _bfgs_update(inverse, s, y)
        if not (s @ y > 0 and np.isfinite(updated).all()):  # by rounding, or f is not convex
            break
        inverse = updated
    return None, DenseInverse(inverse)


def _vector(name: str, value: Any, n: int) -> Vector:
    vector = np.zeros(n) if value is None else validation.finite_vector(name, value)
    if vector.size != n:
        raise ValueError(f"{name} has {vector.size} entries, but the set has dimension {n}")
    return vector


def _rescaling(
    n: int,
    random: np.random.Generator,
    transform: Callable[[Matrix, Vector, Vector], Matrix],
    forget: bool = False,
) -> _Proposals:
    """Test whether h, in the transformed set V Q, is a normal; if not, transform it further."""
    v = np.eye(n)
    member = yield random.normal(size=n)
    while True:
        h = v @ member
        member = yield h @ v
        v = transform(v, h, v @ member)
        v /= abs(v).max()
        if forget:
            member = yield random.normal(size=n) @ v


def _shor_transform(v: Matrix, h: Vector, p: Vector) -> Matrix:
    e = h - p
    return v - np.outer(e / (2 * (e @ e)), e @ v)


def _bfgs_transform(v: Matrix, h: Vector, p: Vector) -> Matrix:
    beta = h @ (h - p)
    return v - np.outer((h - p) / beta - h / (norm(h) * np.sqrt(beta)), h @ v)


def _bfgs(n: int, random: np.random.Generator) -> _Proposals:
    """BFGS updates at the origin of the support function of the set."""
    inverse = np.eye(n)
    g = yield random.normal(size=n)
    while True:
        s = -inverse @ g
        following = yield -s
        y, g = following - g, following
        inverse = _bfgs_update(inverse, s, y)
        inverse /= abs(inverse).max()


def _bfgs_update(inverse: Matrix, s: Vector, y: Vector) -> Matrix:
    w, sy = inverse @ y, s @ y
    half = np.outer(s / sy, (1 + y @ w / sy) * s / 2 - w)
    return inverse + (half + half.T)


def _ellipsoid_method(n: int, random: np.random.Generator) -> _Proposals:
    """Central cuts on the support function, in an ellipsoid with centre x."""
    # A ball around a unit x that holds the origin well inside, and so normals in all directions.
    # On a line, a radius of 2 would put the next centre at the origin, which is no normal.
    x, shape = random.normal(size=n), (4 * n if n > 1 else 9) * np.eye(n)
    x /= norm(x)
    while True:
        g = yield -x
        s = -shape @ g / np.sqrt(g @ shape @ g)
        x = x + s / (n + 1)
        shape = n**2 / (n**2 - 1) * (shape - 2 / (n + 1) * np.outer(s, s)) if n > 1 else shape / 4


_METHODS: dict[str, Callable[[int, np.random.Generator], _Proposals]] = {
    "cholesky-bfgs": lambda n, random: _rescaling(n, random, _bfgs_transform),
    "bfgs": _bfgs,
    "shor": lambda n, random: _rescaling(n, random, _shor_transform),
    "randomized-shor": lambda n, random: _rescaling(n, random, _shor_transform, forget=True),
    "ellipsoid": _ellipsoid_method,
}

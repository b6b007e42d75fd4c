"""What a method does when it stalls short of a certificate."""

import math
from collections.abc import Callable

import numpy as np

from nsbfgs.engine.point import EPSILON, Point, Steps, Vector, norm
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search
from nsbfgs.engine.stationarity import HullTest

K = dict(kick=1e-2, patience=1, window=30, frac=0.1, log=False)

class Progress:
    """Tells when f has stopped falling, over a window that grows with the descent."""

    def __init__(self, search: Search, ftol: float) -> None:
        self.search, self.ftol = search, ftol
        self._steps, self._due, self._mark = 0, K["window"], math.inf

    def stalled(self, f: float) -> bool:
        self._steps += 1
        if self._steps < self._due:
            return False
        fall, self._mark = self._mark - f, f
        self._due += max(K["window"], self._steps * K["frac"])
        return fall <= self.ftol * self.search.scale_of(f)


def persist(search, hull, descend):
    point = yield search.x0
    failures = 0
    while True:
        before = search.best.f
        search.begin_at(point)
        yield from descend(point)
        if K["log"]: print("   descent", search.nfev, search.nit, search.best.f)
        if search.certificate:
            return Reason.CERTIFIED
        if before - search.best.f > 10 * hull.options.ftol * search.scale_of(search.best.f):
            failures = 0
        else:
            failures += 1
        if failures >= K["patience"] + (search.nit == 0):
            return Reason.STALLED
        x = search.best.x
        moved = abs(x - search.x0)
        size = np.minimum(moved + moved.mean() if moved.any() else np.maximum(abs(x), 1), search.box.upper - search.box.lower)
        point = yield search.box.reflect(x, K["kick"] * size * search.random.uniform(-1, 1, x.size))

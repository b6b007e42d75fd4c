"""Shor's R-algorithm: steepest descent in a space that each change of gradient dilates."""

import math
from dataclasses import dataclass
from typing import Any

from nsbfgs.engine.box import Box
from nsbfgs.engine.checks import number, option, optional, flag
from nsbfgs.engine.dense_memory import DenseMemory, check_dense
from nsbfgs.engine.descent import Descent
from nsbfgs.engine.line_search import weak_wolfe
from nsbfgs.engine.operators import check_shape, initial_inverse
from nsbfgs.engine.point import Steps, dot, norm
from nsbfgs.engine.recovery import persist
from nsbfgs.engine.result import Reason
from nsbfgs.engine.search import Search
from nsbfgs.engine.solver import LineSearchSolver

K = dict(q1=1.0, q2=1.1)

@dataclass(frozen=True, kw_only=True)
class ShorR(LineSearchSolver):
    """Each step multiplies V by I - dilation e e' / e'e, where e = V y, and d = -V'V g."""

    name = "shor-r"

    c2: float = option(0.5, number(0, 1, strict=True))
    dilation: float = option(2 / 3, number(0, 1, strict=True))
    hess_inv0: Any = option(None, optional(initial_inverse))
    adaptive: bool = option(False, flag)

    def _check_problem(self, box: Box) -> None:
        check_dense(box.size, self.name)
        check_shape("hess_inv0", self.hess_inv0, box.size)

    def _iterate(self, search: Search) -> Steps[Reason]:
        return persist(search, self, self._adaptive if self.adaptive else self._descend)

    def _descend(self, descent: Descent) -> Steps[None]:
        search, point = descent.search, descent.start
        memory = DenseMemory.for_descent(descent, self.hess_inv0)
        hg, t = memory.products(point.g, point.g)[0], 1.0
        while True:
            direction = t * memory.direction(point.x, point.g, hg)
            if not dot(direction, point.g) < 0:
                return
            step = yield from weak_wolfe(search, point, direction, self)
            if step is None:
                return
            t *= step.t  # H only shrinks, so the scale of the step must be carried along
            hg = memory.dilate(step.point.g - point.g, step.point.g, self.dilation)
            point = step.point
            if descent.ends_at(point, step.length, step.kink):
                return

    def _adaptive(self, descent):
        search, point = descent.search, descent.start
        memory = DenseMemory.for_descent(descent, self.hess_inv0)
        descent.window += 3 * search.box.size
        hg = memory.products(point.g, point.g)[0]
        h = None
        while True:
            d = memory.direction(point.x, point.g, hg)
            slope = dot(d, point.g)
            if not slope < 0: return
            if h is None: h = math.sqrt(-slope)
            d = d / math.sqrt(-slope)
            new = point
            for k in range(1, 500):
                x = search.box.project(new.x + h * d)
                prev, new = new, (yield x)
                if k % 3 == 0: h *= K["q2"] if k < 10 else 2
                if dot(new.g, new.x - prev.x) >= 0: break
            if K.get('log') and search.nit%200==0: print(search.nit,search.nfev,search.best.f,new.f,h,slope)
            if k == 1: h *= K["q1"]
            hg = memory.dilate(new.g - point.g, new.g, self.dilation)
            length = norm(new.x - point.x); point = new
            if descent.ends_at(search.best, math.inf): return

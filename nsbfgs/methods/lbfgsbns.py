import math
from dataclasses import dataclass
from nsbfgs.engine.checks import *
from nsbfgs.engine.limited_memory import LimitedMemory
from nsbfgs.engine.line_search import weak_wolfe
from nsbfgs.engine.recovery import Progress, persist
from nsbfgs.engine.solver import LineSearchSolver
from nsbfgs.engine.stationarity import HullTest
from nsbfgs.engine.point import norm
K = dict(project=False, rules=None, arms=None, win=50, boost=1.5, rate=.05)

@dataclass(frozen=True, kw_only=True)
class LBFGSBNS(LineSearchSolver):
    name = "l-bfgs-b-ns"
    maxcor: int = option(10, count(1))

    def _iterate(self, search):
        memory = LimitedMemory(search.box, self.maxcor, diagonal=True, threads=search.threads)
        hull = HullTest(search, self)
        turn = [0]
        def descend(point):
            if K["rules"]: memory.rule = K["rules"][turn[0] % len(K["rules"])]
            turn[0] += 1
            if point.f == math.inf: return
            progress = Progress(search, self.ftol)
            memory.restart(point.x, point.g, 1 / (norm(search.box.free_part(point.x, point.g)) or 1))
            it = arm = 0; mark, calls = point.f, search.nfev
            if K['arms']: rates = [math.inf]*len(K['arms']); memory.rule = K['arms'][0]
            project = K["project"]
            while True:
                direction, slope = memory.direction(project=project)
                step = (yield from weak_wolfe(search, point, direction, self)) if slope < 0 else None
                if step is None:
                    if memory.count == 0:
                        return
                    memory.drop_pairs(point.x, point.g)
                    continue
                trial = step.point
                if step.curved:
                    sv = trial.x - point.x; a0 = sv @ point.g; a1 = sv @ trial.g
                    memory.k = min(.5, max(0, abs(trial.f - point.f - (a0+a1)/2) - 1e-15*abs(point.f)) / max(a1-a0,1e-300))
                    memory.kink = getattr(memory,'kink',0)*(1-K['rate']) + K['rate']*memory.k
                    memory.update(point, trial, trial.x, trial.g)
                else:
                    memory.survey(trial.x, trial.g)
                point = trial
                search.accept(point)
                it += 1
                if K['arms'] and it % K['win'] == 0:
                    rates[arm] = (mark - point.f)/(search.nfev - calls); mark, calls = point.f, search.nfev
                    for j in range(len(rates)):
                        if j != arm: rates[j] *= K['boost']
                    arm = max(range(len(rates)), key=rates.__getitem__); memory.rule = K['arms'][arm]
                if hull.passes(point, step.length) or progress.stalled(point.f):
                    return
        return (yield from persist(search, hull, descend))

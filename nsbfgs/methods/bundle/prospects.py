"""Whether a bundle should go on undisturbed, or offer its rivals a turn, or leave them the work.

The decrease of f says little here: on a maximum it stands nearly still until most pieces are known.
"""

import numpy as np

from nsbfgs.base.state import stored
from nsbfgs.descent.pauses import SHORTEST_STRETCH, next_pause
from nsbfgs.engine.stopping import Ending
from nsbfgs.methods.bundle.planes import Planes, Proposal

#: It is still learning in these first steps, and while this fraction of its steps have found a
#: plane that is in use.
_FIRST_STEPS, _IN_USE = 100, 1 / 3
#: Planes that see the minimum predict all that is left. If f decreases by this many times that,
#: they see only the sides of a long valley.
_SHORT_SIGHTED = 2
#: A step of more multiplications than this costs more than a cheap call. It is worth that only
#: while the planes close in.
_COSTLY = 1e6
#: One of this many is never worth it. It shows that rounding has defeated the program.
_TOO_COSTLY = 1e8


@stored
class Prospects:
    def __init__(self) -> None:
        #: At each step, f and the predicted decrease.
        self._values: list[float] = []
        self._predictions: list[float] = []
        #: The steps and the operations when they were last judged.
        self._steps = self._operations = 0

    def after_step(self, planes: Planes, proposal: Proposal) -> Ending | None:
        self._values.append(planes.centre.f)
        self._predictions.append(proposal.predicted)
        steps, operations = len(self._values), planes.operations - self._operations
        if steps < next_pause(self._steps) and operations < SHORTEST_STRETCH * _TOO_COSTLY:
            return None
        cost = operations / (steps - self._steps)
        self._steps, self._operations = steps, planes.operations
        is_learning = steps < _FIRST_STEPS or planes.count_in_use > _IN_USE * steps
        if cost < _TOO_COSTLY and (is_learning or self._has_closed_in()):
            return None
        return Ending.PAUSED if cost < _COSTLY else Ending.WITHDRAWN

    def _has_closed_in(self) -> bool:
        """Whether the later half of the steps has halved a prediction that proved fair."""
        steps = len(self._values)
        then, now = (np.median(self._predictions[3 * k // 4 : k]) for k in (steps // 2, steps))
        gain = self._values[steps // 2] - self._values[-1]
        return bool(now < then / 2 and gain < _SHORT_SIGHTED * then)

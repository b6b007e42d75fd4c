"""How f has fallen with the calls."""

import math
from bisect import bisect_right

from nsbfgs.base.state import stored

#: A mark is kept whenever the calls have grown by this factor.
_GROWTH = 1.02
#: What this last part of the calls has gained stands for what is left to gain.
LAST_PART = 1 / 3


@stored
class Progress:
    def __init__(self) -> None:
        self.calls: list[float] = []
        self.values: list[float] = []
        self.next_mark = 0.0

    def mark(self, call: float, f: float) -> None:
        if call >= self.next_mark:
            self.calls.append(call)
            self.values.append(f)
            self.next_mark = _GROWTH * call

    def f_at(self, call: float) -> float:
        """As of the last mark up to this call. Before the first, it is infinite."""
        marks = bisect_right(self.calls, call)
        return self.values[marks - 1] if marks else math.inf

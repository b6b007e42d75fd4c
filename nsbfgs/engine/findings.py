"""Gathers the evidence as a run goes, and lets it lapse when a clearly lower point is found."""

import math
from typing import Any

from nsbfgs.base.point import Point, Vector
from nsbfgs.base.result import Certificate
from nsbfgs.base.state import stored
from nsbfgs.engine.landscape import Landscape
from nsbfgs.engine.stopping import LEAST_STEPS, StoppingRule
from nsbfgs.engine.verdict import Evidence

#: A decrease of this fraction of f's scale shows that the earlier point was no minimum.
CLEARLY_LOWER = 1e-7
#: Two descents agree if they end within this fraction of it. Two that stall short of the minimum
#: usually differ by about their error, so this stands for about four digits.
_SAME_VALUE = 5e-5
_NOTHING = Evidence()


@stored
class Findings:
    def __init__(self, landscape: Landscape, rule: StoppingRule) -> None:
        self._landscape = landscape
        self._rule = rule
        self._noted = _NOTHING
        self._noted_at = math.inf
        self._certificate: Certificate | None = None
        self._certified: Vector | None = None

    def note(self, f: float, **seen: Any) -> None:
        """Set these fields of the `Evidence` at this f, unless a lower point has its own."""
        if f > self._noted_at + self.allowed(f):
            return
        if self._has_lapsed(f):
            self._noted = _NOTHING
            self._noted_at = f
        self._noted = self._noted._replace(**seen)

    def certify(self, best: Point, certificate: Certificate) -> None:
        """It holds for this x alone. Of a point that is barely lower it is still a sign."""
        self._certified = best.x
        self._certificate = certificate
        self.note(best.f, stationary=True, fault=None)

    def forget(self) -> None:
        """What was seen cannot be relied on, as when differences have straddled a kink."""
        self._noted = _NOTHING
        self._noted_at = math.inf
        self._certified = None

    def certificate_at(self, best: Point) -> Certificate | None:
        return self._certificate if self._certified is best.x else None

    def agree(self, f: float, difference: float) -> bool:
        """Whether two descents that end this far apart have found the same minimum."""
        relative = max(_SAME_VALUE, LEAST_STEPS * self._rule.kink_ftol, self._rule.tol)
        return difference <= self._landscape.tolerance(f, relative)

    def noted(self, f: float) -> Evidence:
        """What `note` and `certify` were told, as far as it still holds."""
        return _NOTHING if self._has_lapsed(f) else self._noted

    def at(self, best: Point) -> Evidence:
        landscape = self._landscape
        f = best.f
        if f == math.inf:
            return _NOTHING
        return self.noted(f)._replace(
            certificate=self.certificate_at(best),
            noise=landscape.noise_at(f) if landscape.is_noisy(f) else 0.0,
        )

    def _has_lapsed(self, f: float) -> bool:
        return f != self._noted_at and not self._noted_at - f <= self.allowed(f) < math.inf

    def allowed(self, f: float) -> float:
        """By how much f may fall before what was seen there lapses."""
        rule = self._rule
        relative = self._landscape.tolerance(f, max(CLEARLY_LOWER, rule.ftol, rule.tol))
        return relative + rule.absolute_ftol * max(abs(f), 1)

"""Planes from far away prove nothing unless f is convex, so a bundle takes them again near x.

If y lies on a piece of a convex f that is active at x, so does all the way from x to y. A call a
little along that way then gives the same plane. If f is not convex it gives another, and the
descent goes on.
"""

import math

import numpy as np

from nsbfgs.base.point import Steps, Vector, dot, norm
from nsbfgs.base.state import stored
from nsbfgs.checks.certificate import StationarityTest
from nsbfgs.engine.search import Search
from nsbfgs.methods.bundle.planes import Planes, Proposal

#: A call is near x within this fraction of the way from x0, and of the size of x.
_NEAR = 1e-3
#: x misses the kinks by about the gap. A piece shows where it has changed by this many times that.
_APART = 1e4
#: After this many rounds that was not enough, and each further one goes this many times as far.
_CLOSE_ROUNDS = 2
_WIDER = 10.0


@stored
class Confirmation:
    def __init__(self, search: Search, stationarity: StationarityTest) -> None:
        self._search = search
        self._stationarity = stationarity
        self.rounds = 0

    def passes(self, planes: Planes, proposal: Proposal) -> bool:
        """Whether every plane in use comes from near the centre. If so, that is noted."""
        if self._fractions(planes, proposal).min() < 1:
            return False
        centre = planes.centre
        points = planes.in_use()
        self._search.findings.note(centre.f, stationary=self._search.exact_gradient)
        self._stationarity.apply(centre, [centre, *points])
        return True

    def planes_nearby(self, planes: Planes, proposal: Proposal) -> Steps[Planes]:
        """The planes in use and their weights, with each that is far replaced."""
        centre = planes.centre
        points = planes.in_use()
        fractions = self._fractions(planes, proposal)
        self.rounds += 1
        for j in np.flatnonzero(fractions < 1):
            x = centre.x + fractions[j] * (points[j].x - centre.x)
            point = yield self._search.box.project(x)
            points[j] = point if point.f < math.inf else centre
        nearby = Planes(self._search, centre, points)
        nearby.take_weights(planes)
        return nearby

    def _fractions(self, planes: Planes, proposal: Proposal) -> Vector:
        """How far along the way to each call to take it again, or 1 if it is near."""
        landscape = self._search.landscape
        x = planes.centre.x
        points = planes.in_use()
        scaling = 1.0 if landscape.scaling is None else landscape.scaling
        distances = np.array([norm((each.x - x) / scaling) for each in points])
        changes = np.array([dot(abs(each.g), abs(each.x - x)) or math.inf for each in points])
        apart = _APART * proposal.predicted * distances / changes
        near = _NEAR * norm(np.minimum(landscape.travelled(x), landscape.sizes(x)) / scaling)
        for_certificate = self._stationarity.radius(planes.centre) / np.max(scaling)
        if self.rounds < _CLOSE_ROUNDS and apart.max() < for_certificate:
            near = min(near, for_certificate)
        wider = _WIDER ** min(max(self.rounds + 1 - _CLOSE_ROUNDS, 0), 20)
        radii = np.minimum(np.maximum(apart, for_certificate / 2) * wider, near / 2)
        is_far = (distances > near) | [each is planes.mean for each in points]
        return np.where(is_far, np.fmin(radii / distances, 1 / 2), 1.0)

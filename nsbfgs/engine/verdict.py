"""Evidence in, verdict out: the one place that decides whether a run has succeeded."""

from typing import NamedTuple

from nsbfgs.base.result import Certificate, Reason
from nsbfgs.base.state import stored


@stored
class Evidence(NamedTuple):
    """What was seen at the best point. That a method gained nothing is no part of it."""

    certificate: Certificate | None = None
    #: A mean of the gradients nearby is too small to matter, but cannot serve as a certificate.
    stationary: bool = False
    #: A test for smooth functions passed, and a probe found no kink there.
    smooth_minimum: bool = False
    #: An independent descent came back to within this of f, which is close enough.
    returned_within: float | None = None
    #: It came from afar, and to the very same f, so that no more need be tried.
    repeated: bool = False
    #: A cycle of momentum that was warm enough to move gained nothing.
    warm_cycle: bool = False
    #: The stopping test of the method's paper passed, and the user wants no other.
    published_test: bool = False
    #: The minimum of f plus a penalty, a lower bound, agrees with f at a feasible point.
    penalty_agrees: bool = False
    #: Every probe that could overturn the above has run.
    checked: bool = False
    #: What a probe found that rules out a minimum.
    fault: Reason | None = None
    #: The worst constraint, if it does not hold within what is allowed in the user's units.
    violation: str | None = None
    #: The noise in f, if it is well above rounding.
    noise: float = 0.0

    @property
    def is_local_proof(self) -> bool:
        """Whether the gradients at x itself show a minimum."""
        return self.certificate is not None or self.stationary or self.smooth_minimum


class Verdict(NamedTuple):
    reason: Reason
    message: str


def verdict(evidence: Evidence, stop: Reason | None = None) -> Verdict:
    """`stop` is what cut the run short, such as a limit, or None if it came to its own end."""
    seen = _sign_of_a_minimum(evidence)
    is_minimum = seen is not None and evidence.fault is None and evidence.violation is None
    was_complete_before_limit = is_minimum and evidence.checked and stop and stop.status == 1
    if stop is not None and not was_complete_before_limit:
        return Verdict(stop, stop.message)
    if evidence.violation is not None:
        message = f"{Reason.INFEASIBLE.message} The worst is {evidence.violation}."
        return Verdict(Reason.INFEASIBLE, message)
    if not is_minimum:
        reason = evidence.fault or Reason.BREAKDOWN
        return Verdict(reason, reason.message)
    if evidence.certificate is not None:
        return Verdict(Reason.CERTIFIED, Reason.CERTIFIED.message)
    noise = f" f is only as good as its noise, which is about {evidence.noise:.0e}."
    message = f"Converged, though not certified: {seen}.{noise if evidence.noise else ''}"
    return Verdict(Reason.STALLED, message)


def _sign_of_a_minimum(evidence: Evidence) -> str | None:
    """The strongest positive evidence, in words."""
    if evidence.certificate is not None or evidence.stationary:
        return "a mean of the gradients near x is too small to change f"
    if evidence.smooth_minimum:
        return "f is smooth at x, and its slope promises no further decrease"
    if evidence.returned_within is not None:
        return f"a second descent came back to the same f, to within {evidence.returned_within:.0e}"
    if evidence.warm_cycle:
        return "a cycle of momentum moved all around x and settled at the same f"
    if evidence.penalty_agrees:
        return "the constraints hold, and f agrees with the minimum of f plus a penalty"
    return "the method's published stopping test passed" if evidence.published_test else None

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
    #: A test for smooth functions passed, and a check found no kink there.
    smooth_minimum: bool = False
    #: An independent descent came back to within this of f, which is close enough.
    returned_within: float | None = None
    #: The methods have had their turns, and about this much seems left to gain.
    left_to_gain: float | None = None
    #: The stopping test of the method's paper passed, and the user wants no other.
    published_test: bool = False
    #: The minimum of f plus a penalty, a lower bound, agrees with f at a feasible point.
    penalty_agrees: bool = False
    #: The gradient of the Lagrangian vanishes at a feasible point.
    kkt_point: bool = False
    #: Every check that could overturn the above has run.
    checked: bool = False
    #: What a check found that rules out a minimum.
    fault: Reason | None = None
    #: The worst constraint, if it does not hold within what is allowed in the user's units.
    violation: str | None = None
    #: A descent on the violation alone has found it at a local minimum.
    least_violation: bool = False
    #: The constraint whose Jacobian does not match the changes in its values.
    wrong_jacobian: str | None = None
    #: The noise in f, if it is well above rounding.
    noise: float = 0.0

    @property
    def is_local_proof(self) -> bool:
        """Whether the gradients at x itself show a minimum."""
        is_smooth = self.smooth_minimum or self.kkt_point
        return self.certificate is not None or self.stationary or is_smooth

    @property
    def shows_minimum(self) -> bool:
        """The one test of whether the evidence is enough, to stop and to succeed."""
        is_sound = self.fault is None and self.violation is None
        return is_sound and _sign_of_a_minimum(self) is not None


class Verdict(NamedTuple):
    reason: Reason
    message: str


def verdict(evidence: Evidence, stop: Reason | None = None) -> Verdict:
    """`stop` is what cut the run short, such as a limit, or None if it came to its own end."""
    is_minimum = evidence.shows_minimum
    was_complete_before_limit = is_minimum and evidence.checked and stop and stop.status == 1
    if not is_minimum or (stop is not None and not was_complete_before_limit):
        return _failure(evidence, stop)
    if evidence.certificate is not None:
        return Verdict(Reason.CERTIFIED, Reason.CERTIFIED.message)
    noise = f" f is only as good as its noise, which is about {evidence.noise:.0e}."
    message = f"Converged, though not certified: {_sign_of_a_minimum(evidence)}."
    return Verdict(Reason.STALLED, message + noise * bool(evidence.noise))


def _failure(evidence: Evidence, stop: Reason | None) -> Verdict:
    if evidence.wrong_jacobian is not None:
        message = f"The Jacobian of {evidence.wrong_jacobian} does not match that constraint."
        return Verdict(Reason.WRONG_GRADIENT, f"{message} Correct it, or leave it out.")
    is_infeasible = evidence.violation is not None and evidence.least_violation
    reason = stop or (Reason.INFEASIBLE if is_infeasible else evidence.fault or Reason.BREAKDOWN)
    if evidence.violation is None:
        return Verdict(reason, reason.message)
    return Verdict(reason, f"{reason.message} The worst constraint at x is {evidence.violation}.")


def _sign_of_a_minimum(evidence: Evidence) -> str | None:
    """The strongest positive evidence, in words."""
    if evidence.certificate is not None or evidence.stationary:
        return "a mean of the gradients near x is too small to change f"
    if evidence.smooth_minimum:
        return "no kink was found at x, and the slope there promises no further decrease"
    if evidence.kkt_point:
        return "the constraints hold, and their slopes balance the gradient of f"
    if evidence.returned_within is not None:
        return f"a second descent came back to the same f, to within {evidence.returned_within:.0e}"
    if evidence.left_to_gain is not None:
        return f"f has levelled off, with about {evidence.left_to_gain:.0e} left to gain"
    if evidence.penalty_agrees:
        return "the constraints hold, and f agrees with the minimum of f plus a penalty"
    return "the method's published stopping test passed" if evidence.published_test else None

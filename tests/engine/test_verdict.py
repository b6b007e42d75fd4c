"""The verdict is a pure function of the evidence."""

import numpy as np
import pytest

from nsbfgs import Certificate, Reason
from nsbfgs.engine.verdict import Evidence, verdict

SIGNS = [
    Evidence(certificate=Certificate(np.zeros((1, 2)), np.ones(1), 0.0, 0.0)),
    Evidence(stationary=True),
    Evidence(smooth_minimum=True),
    Evidence(returned_within=0.0),
    Evidence(left_to_gain=1e-8),
    Evidence(published_test=True),
    Evidence(penalty_agrees=True),
    Evidence(kkt_point=True),
]
LIMITS = [Reason.MAXFUN, Reason.MAXITER, Reason.MAXTIME]


@pytest.mark.parametrize("evidence", [Evidence(), Evidence(checked=True, noise=1e-3)])
def test_no_evidence_is_no_success(evidence):
    assert verdict(evidence).reason is Reason.BREAKDOWN
    assert verdict(evidence, Reason.MAXFUN).reason is Reason.MAXFUN


def test_each_sign_is_a_success_with_words_of_its_own():
    reasons, messages = zip(*map(verdict, SIGNS), strict=True)
    assert reasons == (Reason.CERTIFIED, *[Reason.STALLED] * 7)
    assert all(message.startswith("Converged") for message in messages)
    assert len(set(messages)) == len(SIGNS)


@pytest.mark.parametrize("sign", SIGNS)
@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_stays_a_limit_unless_the_evidence_was_complete(sign, limit):
    assert verdict(sign, limit).reason is limit
    assert verdict(sign._replace(checked=True), limit) == verdict(sign)


@pytest.mark.parametrize("sign", SIGNS)
def test_a_fault_a_violation_or_a_stop_outweighs_any_sign(sign):
    sign = sign._replace(checked=True)
    assert verdict(sign._replace(fault=Reason.NOT_FINITE)).reason is Reason.NOT_FINITE
    for is_least, expected in (True, Reason.INFEASIBLE), (False, Reason.BREAKDOWN):
        reason, message = verdict(
            sign._replace(violation="constraints[2]", least_violation=is_least)
        )
        assert (reason, "constraints[2]" in message) == (expected, True)
    for stop in Reason.WRONG_GRADIENT, Reason.UNFINISHED, Reason.CALLBACK:
        assert verdict(sign, stop).reason is stop


def test_the_noise_is_reported():
    assert "3e-05" in verdict(Evidence(smooth_minimum=True, noise=3e-5)).message


@pytest.mark.parametrize("reason", [each for each in Reason if each.status in (1, 2)])
def test_a_failure_says_what_to_try(reason):
    advice = reason.message.partition(". ")[2].lower()
    assert any(verb in advice for verb in ("raise", "try", "check", "test", "start"))

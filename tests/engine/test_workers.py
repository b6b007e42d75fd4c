"""The option `workers` gives an answer or an error, and never hangs."""

import multiprocessing
import os
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import rosen

from nsbfgs import minimize
from nsbfgs.engine import workers

PARENT = os.getpid()


def answers_only_in_the_parent(x):
    """Like an objective that waits for a thread, which a forked process does not have."""
    if os.getpid() != PARENT:
        threading.Event().wait()
    return rosen(x)


def test_a_lambda_is_refused_before_any_call():
    calls = []
    with pytest.raises(ValueError, match="workers cannot be sent fun"):
        minimize(lambda x: calls.append(x) or rosen(x), np.zeros(2), options={"workers": 2})
    assert not calls


@pytest.mark.skipif(
    multiprocessing.get_start_method() != "fork", reason="only a fork loses threads"
)
def test_a_run_goes_on_without_workers_that_are_stuck(monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 0.2)
    monkeypatch.setattr(workers, "_SLOWER", 0)
    with pytest.warns(RuntimeWarning, match="workers gave no answer"):
        result = minimize(answers_only_in_the_parent, np.zeros(3), options={"workers": 2})
    assert_array_equal(result.x, minimize(rosen, np.zeros(3)).x)
    assert not multiprocessing.active_children()

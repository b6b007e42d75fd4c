import numpy as np
import pytest

from nsbfgs import check_gradient

from support import Spy, taxicab, transformed, valley

X = np.linspace(-1, 2, 40)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize(
    ("fun", "verdict"), [(valley, "correct"), (taxicab(X + 0.3), "correct"), (taxicab(X), "kink")]
)
def test_a_correct_gradient(fun, verdict, scale):
    check = check_gradient(transformed(fun, scale), X)
    assert check
    assert check.verdict == verdict


@pytest.mark.parametrize("fun", [valley, taxicab(X)])
def test_one_wrong_component_is_found(fun):
    check = check_gradient(
        lambda x: fun(x)[0], X, jac=lambda x: fun(x)[1] * np.where(np.arange(40) == 33, -1, 1)
    )
    assert not check
    assert (check.verdict, check.index) == ("wrong", 33)
    assert "component 33" in str(check)


def test_noise_leaves_it_undecided():
    random = np.random.default_rng(0)
    assert check_gradient(lambda x: (x @ x + random.normal(), 2 * x), X).verdict == "undecided"


def test_stays_in_the_box():
    spy = Spy(valley)
    assert check_gradient(spy, [0, 1, 5], bounds=[(0, 1), (0, 1), (1, 1)])
    assert 0 <= np.min(spy.xs) <= np.max(spy.xs) <= 1


def test_a_value_rounded_to_single_precision_is_not_blamed_on_the_gradient():
    def fun(x):
        return float(np.float32(500 + np.exp(x).sum())), np.exp(x)

    assert "wrong" not in {check_gradient(fun, [0.2, 1], seed=seed).verdict for seed in range(30)}

"""`nsbfgs.torch`. These run in `make ship`, which installs PyTorch."""

import dataclasses
import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

torch = pytest.importorskip("torch")
minimize = pytest.importorskip("nsbfgs.torch").minimize

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-7)], ids=["32", "64"]
)


def variable(*shape, value=0.0, dtype=torch.float64):
    return torch.full(shape, value, dtype=dtype, requires_grad=True)


def distance(w, target=2):
    return lambda: (w - target).abs().sum()


@PRECISIONS
def test_a_median_regression_agrees_with_its_linear_program(dtype, tolerance):
    torch.manual_seed(0)
    model, inputs = torch.nn.Linear(5, 1, dtype=dtype), torch.randn(80, 5, dtype=dtype)
    targets = inputs.sum(1, keepdim=True) + torch.randn(80, 1, dtype=dtype)

    def loss():
        return (model(inputs) - targets).abs().sum()

    result = minimize(loss, model.parameters(), bounds=[(-0.9, 0.9)])
    rows = np.c_[inputs.numpy(), np.ones(80), np.eye(80), -np.eye(80)]
    exact = linprog(
        np.r_[np.zeros(6), np.ones(160)],
        A_eq=rows,
        b_eq=targets.numpy().ravel(),
        bounds=[(-0.9, 0.9)] * 6 + [(0, None)] * 160,
    )
    assert result.success
    assert loss().item() == result.fun == pytest.approx(exact.fun, rel=tolerance)
    assert_array_equal(result.x, [*model.weight[0].tolist(), model.bias.item()])
    assert (model.weight.dtype, model.weight.grad) == (dtype, None)


def test_any_shapes_and_mixed_precisions():
    transposed = torch.zeros(3, 2).T.requires_grad_()
    parameters = [variable(), variable(0, 3), transposed, variable(2, 1, 2)]
    targets = [torch.arange(each.numel()).reshape(each.shape) + 1 for each in parameters]

    def loss():
        return sum((w - t).abs().sum() for w, t in zip(parameters, targets, strict=True))

    result = minimize(loss, [*parameters, transposed])
    assert result.success
    assert_allclose(result.x, [1, 1, 2, 3, 4, 5, 6, 1, 2, 3, 4], atol=1e-4)
    assert_allclose(transposed.detach(), targets[2], atol=1e-4)


def test_single_parameters_under_a_double_loss():
    w, target = variable(6, dtype=torch.float32), torch.linspace(0.1, 2, 6, dtype=torch.float64)
    result = minimize(lambda: (w - target).abs().sum() + (w.double() ** 2).sum() / 10, w)
    assert result.success
    assert_allclose(w.detach(), target, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "L-BFGS-B", "bfgs", "momentum", "hanso"])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_frozen_and_unused_parameters_keep_their_values(method, is_constrained):
    w, unused, detached = variable(3), variable(2, value=0.3), variable(value=0.7)
    frozen = torch.tensor([1, 2, 3])

    def loss():
        return (w - frozen * detached.detach()).abs().sum()

    constraints = [LinearConstraint([1, 0, 0, 0, 0, 0], ub=0.5)] * is_constrained
    result = minimize(loss, [frozen, w, unused, detached], method=method, constraints=constraints)
    assert (frozen.tolist(), unused.tolist(), detached.item()) == ([1, 2, 3], [0.3, 0.3], 0.7)
    assert_allclose(w.detach(), [0.5 if is_constrained else 0.7, 1.4, 2.1], atol=1e-4)
    assert loss().item() == result.fun


def test_a_parameter_that_only_one_branch_uses():
    w, late = variable(), variable()
    result = minimize(lambda: abs(w - 2) + (abs(late - 3) if w > 1 else 3), [w, late])
    assert_allclose(result.x, [2, 3], atol=1e-6)


def test_a_parameter_that_only_a_constraint_uses():
    w, slack = variable(), variable()
    minimize(distance(w), [w, slack], constraints={"type": "eq", "fun": lambda: w + slack - 5})
    assert_allclose([w.item(), slack.item()], [2, 3], atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1)], [1, 1, 1]),
        ((None, 1), [1, 1, 1]),
        ([(None, 1), (3, None)], [1, 1, 3]),
        ([(None, torch.tensor([[0.5, 1.5]])), (None, None)], [0.5, 1.5, 2]),
        (zip([0, 0, 0], [1, 3, 0.5], strict=True), [1, 2, 0.5]),
        (Bounds(-1, [1, 3, 0.5]), [1, 2, 0.5]),
    ],
)
def test_the_forms_of_bounds(bounds, expected):
    w, b = variable(1, 2), variable()
    result = minimize(lambda: distance(w)() + distance(b)(), [w, torch.ones(1), b], bounds=bounds)
    assert_allclose(result.x, expected, atol=1e-7)


def test_bounds_hold_after_rounding_to_single_precision():
    w = variable(3, dtype=torch.float32)

    def loss():
        assert w[0].item() <= 0.1
        assert w[1].item() >= 0.7
        return w[1] - w[0] + w[2]

    assert minimize(loss, w, bounds=[(0, 0.1), (0.7, 1), (0.1, 0.1)]).success
    assert_allclose(w.detach(), [0.1, 0.7, 0.1], rtol=2e-7)


@PRECISIONS
@pytest.mark.parametrize("form", ["closure", "rows", "of x", "ignoring x", "linear"])
def test_the_forms_of_constraints(form, dtype, tolerance):
    """The nearest point to (2, 1.5) in the unit ball of the 1-norm is (0.75, 0.25)."""
    w, signs = variable(2, dtype=dtype), np.array([[1, 1], [1, -1]])
    constraint = {
        "closure": {"type": "ineq", "fun": lambda: 1 - w.abs().sum()},
        "rows": NonlinearConstraint(lambda: [w.sum(), w[0] - w[1]], -1, 1),
        "of x": {"type": "ineq", "fun": lambda x, radius: radius - abs(x).sum(), "args": (1,)},
        "ignoring x": {"type": "ineq", "fun": lambda x: 1 - w.sum()},
        "linear": LinearConstraint(signs, -1, 1),
    }[form]
    result = minimize(lambda: (w[0] - 2) ** 2 + (w[1] - 1.5) ** 2, w, constraints=constraint)
    assert result.success
    assert result.fun == pytest.approx(3.125, rel=tolerance)
    assert result.maxcv == pytest.approx(max(result.x.sum() - 1, 0), abs=2e-7)
    assert result.maxcv < 1e-6


@dataclasses.dataclass(frozen=True)
class FrozenError(Exception):
    pass


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, FrozenError])
def test_an_exception_leaves_the_best_point(error):
    w, seen = variable(4), []

    def loss():
        if len(seen) > 1 and seen[-1][0] > min(seen)[0]:
            raise error
        value = ((w - torch.arange(4)).abs() * torch.arange(1, 5)).sum()
        seen.append((value.item(), w.tolist()))
        return value

    with pytest.raises(error) as caught:
        minimize(loss, w)
    assert (caught.value.result.fun, w.tolist()) == min(seen) != seen[0]


def test_a_constraint_that_raises_leaves_the_best_point():
    w, unused, calls = variable(2), variable(), []

    def constraint():
        if len(calls) > 2:
            raise OSError("gone")
        return 9 - w.sum()

    def loss():
        calls.append(distance(w)())
        return calls[-1]

    with pytest.raises(OSError, match="gone"):
        minimize(loss, [w, unused], constraints={"type": "ineq", "fun": constraint})
    assert distance(w)().item() == min(calls).item() < 4


def test_a_callback_sees_the_iterate_in_the_parameters():
    w, matches = variable(3), []
    callbacks = (
        lambda xk: matches.append(w.tolist() == xk.tolist()),
        lambda intermediate_result: matches.append(w.tolist() == intermediate_result.x.tolist()),
    )
    for target, callback in enumerate(callbacks, 2):
        minimize(distance(w, target * torch.arange(3)), w, callback=callback)
    assert set(matches) == {True}


def test_arguments_sparse_gradients_and_a_caller_without_grad():
    table = torch.nn.Embedding(3, 2, sparse=True, dtype=torch.float64)
    with torch.no_grad():
        minimize(lambda t: distance(table(torch.arange(3)), t)(), table.parameters(), args=(5,))
    assert_allclose(table.weight.detach(), 5)


@pytest.mark.parametrize("is_fresh", [False, True])
def test_a_checkpoint_resumes_whatever_the_parameters_hold(is_fresh, tmp_path):
    target, saved = torch.linspace(-1, 2, 9), {"checkpoint": tmp_path / "run.npz"}
    whole, w = variable(9), variable(9)
    unbroken = minimize(distance(whole, target), whole)
    assert minimize(distance(w, target), w, options=saved | {"maxfun": 8}).reason == "maxfun"
    w = variable(9, value=5.0) if is_fresh else w
    assert minimize(distance(w, target), w, options=saved).nfev == unbroken.nfev
    assert w.tolist() == whole.tolist()
    with pytest.raises(ValueError, match="another objective"):
        minimize(distance(w, -target), w, options=saved)
    assert w.tolist() == whole.tolist()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda w: {"loss": w.sum()}, "loss must be a function"),
        (lambda w: {"loss": lambda: w}, "tensor of one number"),
        (lambda w: {"loss": lambda: w.sum().item()}, "tensor of one number"),
        (lambda w: {"loss": lambda: w.sum().detach()}, "does not depend"),
        (lambda w: {"loss": lambda: 1j * w.sum()}, "must be real"),
        (lambda w: {"parameters": [w, torch.nn.Parameter(w.data[1:])]}, "shares its memory"),
        (lambda w: {"parameters": torch.nn.Linear(1, 1)}, r"model.parameters\(\)"),
        (lambda w: {"parameters": [("w", w)]}, "parameters must be"),
        (lambda w: {"parameters": iter([])}, "requires_grad"),
        (lambda w: {"parameters": [w, 2 * w]}, r"parameters\[1\] is computed"),
        (lambda w: {"parameters": variable(dtype=torch.float16)}, "float32 or float64"),
        (lambda w: {"parameters": variable(value=np.nan)}, r"parameters\[0\] must be finite"),
        (lambda w: {"bounds": [(0, 1)] * 2}, "bounds has 2 pairs"),
        (lambda w: {"bounds": [(0, [1, 2])]}, r"bounds\[0\].*shape \(3,\)"),
        (lambda w: {"bounds": [(1, 0)]}, "crossed"),
        (lambda w: {"constraints": LinearConstraint([1, 1], 0, 1)}, "constraints"),
        (lambda w: {"constraints": {"type": "eq", "fun": lambda: w.data}}, "detached"),
        (lambda w: {"constraints": {"type": "eq", "fun": lambda: 1.0}}, "must return tensors"),
        (lambda w: {"jac": "2-point"}, "autograd"),
        (lambda w: {"options": {"maxfn": 1}}, "maxfun"),
    ],
)
def test_bad_input_is_named_and_changes_no_parameter(change, words):
    w = variable(3, value=0.5)
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(**{"loss": distance(w), "parameters": w} | change(w))
    assert w.tolist() == [0.5] * 3


def test_the_example_of_the_docstring():
    example = doctest.DocTestParser().get_doctest(minimize.__doc__, {}, "minimize", None, 0)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 4)


@PRECISIONS
@pytest.mark.parametrize("is_given", [True, False])
def test_l1_for_each_parameter(dtype, tolerance, is_given):
    w, bias, unused = (variable(*shape, value=1, dtype=dtype) for shape in ((2, 2), (1,), (2,)))
    target = torch.tensor([[3, -0.5], [0.2, -2]], dtype=dtype)

    def loss():
        penalty = 0 if is_given else w.abs().sum() + 2 * unused.abs().sum()
        return (w - target).square().sum() / 2 + (bias - 0.5).square().sum() + penalty

    result = minimize(loss, [w, bias, unused], options={"l1": [1, 0, 2]} if is_given else {})
    assert result.success
    assert result.fun == pytest.approx(4.145, rel=tolerance)
    assert_array_equal(result.x == 0, [0, 1, 1, 0, 0, 1, 1])
    with pytest.raises(ValueError, match="l1 has a weight that does not fit"):
        minimize(loss, [w, bias, unused], options={"l1": [np.ones(3), 0, 0]})


def test_success_means_that_ctol_holds_once_x_is_rounded():
    w = variable(7, dtype=torch.float32)
    total = LinearConstraint(np.ones(7), 1.1, 1.1)
    result = minimize(distance(w), w, constraints=total, options={"ctol": 1e-10})
    assert result.maxcv == pytest.approx(abs(result.x.sum() - 1.1), abs=1e-15)
    assert result.success == (result.maxcv <= 1e-10)


def test_a_module_may_be_a_constraint():
    w = variable(3)

    class Room(torch.nn.Module):
        def forward(self):
            return 1 - w.sum()

    minimize(lambda: (w - 2).square().sum(), w, constraints={"type": "ineq", "fun": Room()})
    assert_allclose(w.detach(), 1 / 3, atol=1e-6)


@pytest.mark.parametrize("returned", [lambda value: value, torch.Tensor.item])
def test_a_closure_may_call_backward(returned):
    w = variable(3)
    w.grad = kept = torch.ones_like(w)

    def closure():
        value = distance(w)()
        value.backward()
        return returned(value)

    assert minimize(closure, [w]).success
    assert_allclose(w.detach(), 2, atol=1e-6)
    assert w.grad is kept
    assert_array_equal(kept, 1)


def test_complex_parameters():
    w, target = variable(2, dtype=torch.complex128), torch.tensor([1 + 2j, -3j])
    result = minimize(distance(w, target), [w])
    assert result.success
    assert_allclose(result.x, [1, 2, 0, -3], atol=1e-5)
    assert_allclose(w.detach(), target, atol=1e-5)


@pytest.mark.parametrize("is_reentrant", [True, False])
def test_a_checkpointed_part_of_the_model_is_fitted_too(is_reentrant):
    from torch.utils.checkpoint import checkpoint

    v, w = variable(2), variable(2)

    def loss():
        hidden = checkpoint(lambda z: z + w, v, use_reentrant=is_reentrant)
        return distance(v, 1)() + distance(hidden, 3)()

    assert_allclose(minimize(loss, [v, w]).x, [1, 1, 2, 2], atol=1e-5)


def test_a_padding_row_keeps_its_value():
    """It is a part of the loss, but PyTorch hides its gradient."""
    table = torch.nn.Embedding(3, 2, padding_idx=0, dtype=torch.float64)
    minimize(lambda: distance(table(torch.arange(3)))(), table.parameters())
    assert_array_equal(table.weight.detach()[0], 0)
    assert_allclose(table.weight.detach()[1:], 2, atol=1e-5)


def linear_fit():
    """A model, its loss, and the weights that make that zero."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(30, 3, generator=generator)
    weights = torch.tensor([[0.5, -1.0, 2.0]])
    model = torch.nn.Linear(3, 1, bias=False)
    torch.nn.init.zeros_(model.weight)
    return model, lambda forward: ((forward(inputs) - inputs @ weights.T) ** 2).mean(), weights


def test_a_loss_under_autocast_sees_each_new_x():
    """Within one such block, PyTorch reuses its rounded copy of a parameter."""
    model, loss, weights = linear_fit()
    with torch.autocast("cpu", torch.bfloat16):
        minimize(lambda: loss(model), model.parameters())
    assert_allclose(model.weight.detach(), weights, atol=0.05)


def test_a_compiled_model_is_fitted_with_and_without_a_constraint():
    model, loss, weights = linear_fit()
    compiled = torch.compile(model, backend="aot_eager")
    minimize(lambda: loss(compiled), model.parameters())
    assert_allclose(model.weight.detach(), weights, atol=1e-3)
    total = {"type": "eq", "fun": lambda: compiled(torch.ones(2, 3))[:, 0] - 1}
    minimize(lambda: loss(compiled), model.parameters(), constraints=total)
    assert model.weight.sum().item() == pytest.approx(1, abs=1e-5)


def test_parameters_that_overlap_in_memory_are_refused():
    storage = torch.zeros(3, dtype=torch.float64)
    v, w = (torch.nn.Parameter(part) for part in (storage[:2], storage[1:]))
    with pytest.raises(ValueError, match="shares its memory"):
        minimize(distance(v), [v, w])

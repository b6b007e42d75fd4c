"""`minimize`, for a loss that reads PyTorch's parameters."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch

from nsbfgs.base.point import Vector
from nsbfgs.base.result import Reason, Result
from nsbfgs.base.validation import brief
from nsbfgs.checkpoints.file import CheckpointError, saved_start
from nsbfgs.constraints.forms import Block, blocks_of
from nsbfgs.engine.observers import takes_result
from nsbfgs.interface.minimize import minimize as minimize_over_x
from nsbfgs.torch._constraints import as_functions_of_x
from nsbfgs.torch._objective import Objective
from nsbfgs.torch._variables import Variables


def minimize(
    loss: Callable[..., torch.Tensor],
    parameters: Iterable[torch.Tensor],
    **keywords: Any,
) -> Result:
    """Minimize a PyTorch loss, and leave the best point in its parameters.

    Parameters
    ----------
    loss : callable
        ``loss(*args)`` computes a scalar tensor from the parameters. It may call `backward`,
        as a closure for `torch.optim.LBFGS` does.
    parameters : tensor or iterable of tensors
        Such as ``model.parameters()``, real or complex, in single or double precision. An entry
        that never has a gradient keeps its value. The vector x is the parameters that are not
        frozen, flattened and joined in order, with a real and an imaginary part in turn.
    **keywords
        `args`, `method`, `bounds`, `constraints`, `tol`, `callback` and `options`, as for
        `nsbfgs.minimize`. `bounds` may also have a pair for each parameter that is not frozen,
        and the option `l1` a weight for each. The function of a constraint may also take no
        argument and return a tensor, as `loss` does.

    Returns
    -------
    Result
        If `loss` raises, or on Ctrl-C, the parameters are left at the best point so far.

    Examples
    --------
    >>> import torch, nsbfgs.torch
    >>> w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> result = nsbfgs.torch.minimize(lambda: (w - 2).abs().sum(), w, bounds=[(0, 1)])
    >>> result.success, w.tolist()
    (True, [1.0, 1.0])
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function that computes the loss, not {brief(loss)}")
    if keywords.pop("jac", True) is not True:
        raise ValueError("jac cannot be given, since the gradient comes from autograd")
    with torch.inference_mode(False):
        return _minimize(loss, Variables(parameters), keywords)


def _minimize(loss: Callable[..., Any], variables: Variables, keywords: dict[str, Any]) -> Result:
    box, original = variables.box(keywords.get("bounds")), variables.read()
    keywords["bounds"] = np.column_stack([box.lower, box.upper])
    options = keywords.get("options")
    if isinstance(options, Mapping) and options.get("l1") is not None:
        keywords["options"] = {**options, "l1": variables.weights(options["l1"])}
    keywords["constraints"] = as_functions_of_x(keywords.get("constraints"), variables)
    if callable(keywords.get("callback")):
        keywords["callback"] = _at_the_iterate(keywords["callback"], variables)
    start = _start(original, keywords)
    objective = Objective(loss, variables, box.project(start), _option(keywords, "l1"))
    blocks = blocks_of(keywords["constraints"], variables.size)
    try:
        result = minimize_over_x(objective, start, jac=True, **keywords)
    except BaseException as error:
        so_far = getattr(error, "nsbfgs_result", None) or getattr(error, "result", None)
        if isinstance(so_far, Result) and not isinstance(error, CheckpointError):
            with contextlib.suppress(Exception):  # a constraint may be what raised
                _settle(so_far, objective, blocks, _option(keywords, "ctol"))
        else:  # bad input, so the run never began
            variables.write(original)
        raise
    _settle(result, objective, blocks, _option(keywords, "ctol"))
    return result


def _option(keywords: dict[str, Any], name: str) -> Any:
    options = keywords.get("options")
    is_given = isinstance(options, Mapping) and name in options
    return keywords["options"][name] if is_given else getattr(keywords.get("method"), name, None)


def _start(current: Vector, keywords: dict[str, Any]) -> Vector:
    """A run resumes from its own start, which the parameters no longer hold."""
    saved = saved_start(_option(keywords, "checkpoint"))
    return saved if saved is not None and saved.shape == current.shape else current


def _at_the_iterate(callback: Callable[..., Any], variables: Variables) -> Callable[..., Any]:
    """The parameters hold the last trial point, which the callback should not see."""

    def with_x(xk: Vector) -> None:
        variables.write(xk)
        callback(xk)

    def with_result(intermediate_result: Result) -> None:
        variables.write(intermediate_result.x)
        callback(intermediate_result=intermediate_result)

    return with_result if takes_result(callback) else with_x


def _settle(result: Result, objective: Objective, blocks: list[Block], ctol: float | None) -> None:
    """Leave the result's point in the parameters, and bring the result into line with them."""
    variables = objective.variables
    x = result.x
    try:
        for part in variables.parts:  # what was held goes back, unless a constraint needs it
            trial = x.copy()
            trial[part] = np.where(objective.is_held[part], objective.start[part], x[part])
            is_moved = (trial != x).any()
            if is_moved and all(np.array_equal(c.values(trial), c.values(x)) for c in blocks):
                x = trial
    finally:
        variables.write(x)
    result.x = variables.read()
    if not np.array_equal(result.x, x):  # it was rounded to float32
        result.maxcv = max((_violation(each, result.x) for each in blocks), default=0.0)
        if result.success and ctol is not None and result.maxcv > ctol:
            _fail_by_rounding(result)


def _fail_by_rounding(result: Result) -> None:
    result.reason = reason = Reason.INFEASIBLE
    result.update(success=False, status=reason.status, multipliers=None)
    result.message = (
        f"Rounded to float32, the minimum violates a constraint by {result.maxcv:.1e}, which is "
        "more than ctol. Raise ctol, or use float64."
    )


def _violation(block: Block, x: Vector) -> float:
    values = block.values(x)
    nearest = np.clip(values, block.lower, block.upper)
    is_off = values != nearest
    return float(np.max(abs(values[is_off] - nearest[is_off]), initial=0.0))

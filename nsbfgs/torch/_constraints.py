"""Constraints on the parameters, in the forms that `nsbfgs.minimize` takes."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch

from nsbfgs.base.point import Matrix, Vector
from nsbfgs.base.validation import signature
from nsbfgs.torch._variables import Variables, as_array


def as_functions_of_x(constraints: Any, variables: Variables) -> Any:
    """What is not a valid constraint is passed on, for `nsbfgs.minimize` to refuse."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str):
        return [_adapted(each, variables) for each in constraints]
    return _adapted(constraints, variables)


def _adapted(given: Any, variables: Variables) -> Any:
    adapted = dict(given) if isinstance(given, Mapping) else copy.copy(given)
    fields = adapted if isinstance(adapted, dict) else getattr(adapted, "__dict__", {})
    fun = fields.get("fun")
    args = fields.get("args", ())
    if callable(fun) and _is_closure(fun, args):
        closure = functools.partial(fun, *args)
        with torch.enable_grad():
            values = _values(closure)
        if not values.requires_grad:
            raise ValueError("constraints: one does not depend on a parameter, or is detached")
        variables.inspect(values)
        fields["fun"] = _at_x(lambda x, *_: _values(closure), variables)
        fields["jac"] = _at_x(lambda x, *_: _jacobian(closure, variables), variables)
    else:  # it may read the parameters all the same
        for name in "fun", "jac":
            if callable(fields.get(name)):
                fields[name] = _at_x(fields[name], variables)
    return adapted


def _is_closure(fun: Callable[..., Any], args: Any) -> bool:
    """Whether it takes no x, and so reads the parameters, as the loss does."""
    try:
        parameters = signature(getattr(fun, "forward", fun)).parameters.values()  # of a module
    except (TypeError, ValueError):
        return False
    takes_args_alone = isinstance(args, tuple | list) and len(args) == len(parameters)
    takes_args_alone &= all(each.kind is not each.VAR_POSITIONAL for each in parameters)
    return takes_args_alone or all(each.default is not each.empty for each in parameters)


def _at_x(function: Callable[..., Any], variables: Variables) -> Callable[..., Any]:
    @functools.wraps(function, updated=())
    def evaluate(x: Vector, *args: Any) -> Any:
        variables.write(x)
        return as_array(function(x, *args))

    return evaluate


def _values(closure: Callable[[], Any]) -> torch.Tensor:
    given = closure()
    parts = given if isinstance(given, list | tuple) and given else [given]
    if not all(isinstance(each, torch.Tensor) for each in parts):
        raise TypeError("constraints: a function without arguments must return tensors")
    return torch.cat([each.reshape(-1) for each in parts])


def _jacobian(closure: Callable[[], Any], variables: Variables) -> Matrix:
    """One backward pass for each row."""
    with torch.enable_grad():
        values = _values(closure)
        last = len(values) - 1
        try:
            rows = [variables.derivatives(each, k < last) for k, each in enumerate(values)]
        except RuntimeError as error:
            if "donated buffer" not in str(error):  # a compiled graph may serve only once
                raise
            rows = [variables.derivatives(_values(closure)[k]) for k in range(len(values))]
    return np.reshape([variables.flattened(row) for row in rows], (-1, variables.size))

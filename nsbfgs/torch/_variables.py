"""PyTorch's parameters, seen as the one vector x of a solver."""

import itertools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from nsbfgs.base.box import Box, reusable
from nsbfgs.base.point import Vector
from nsbfgs.base.validation import brief, real_array


class Variables:
    """x is the parameters that are not frozen, each flattened by rows, one after another."""

    def __init__(self, parameters: Any) -> None:
        self.tensors = _trainable(parameters)
        ends = [0, *itertools.accumulate(_real(each).numel() for each in self.tensors)]
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]
        #: A reentrant checkpoint hides its parameters from `torch.autograd.grad`.
        self._needs_backward = False
        self._refuse_shared_memory()

    def read(self) -> Vector:
        return self.flattened(self.tensors)

    def write(self, x: Vector) -> None:
        with torch.no_grad():
            for tensor, part in zip(map(_real, self.tensors), self.parts, strict=True):
                tensor.copy_(torch.from_numpy(x[part]).reshape(tensor.shape))
        torch.clear_autocast_cache()  # it holds rounded copies of the old values

    def inspect(self, value: torch.Tensor) -> None:
        """Note how the derivatives of this value must be taken."""
        nodes, seen = [value.grad_fn], {None}
        while nodes:
            if (node := nodes.pop()) not in seen:
                seen.add(node)
                self._needs_backward |= type(node).__name__ == "CheckpointFunctionBackward"
                nodes += [each for each, _ in node.next_functions]

    def derivatives(self, scalar: torch.Tensor, keep_graph: bool = False) -> Sequence[Any]:
        """For each parameter a tensor, or None if it had no part in this value."""
        if not scalar.requires_grad:
            return [None] * len(self.tensors)
        if self._needs_backward:
            return self.accumulated(lambda: scalar.backward(retain_graph=keep_graph))[1]
        return torch.autograd.grad(scalar, self.tensors, allow_unused=True, retain_graph=keep_graph)

    def accumulated(self, function: Callable[[], Any]) -> tuple[Any, list[Any]]:
        """What it returns, and what it adds to each `grad`. The user's own are then put back."""
        kept = [each.grad for each in self.tensors]
        try:
            for tensor in self.tensors:
                tensor.grad = None
            return function(), [each.grad for each in self.tensors]
        finally:
            for tensor, grad in zip(self.tensors, kept, strict=True):
                tensor.grad = grad

    def flattened(self, tensors: Sequence[Any]) -> Vector:
        """A tensor for each parameter as one vector, with zeros for None."""
        x = np.zeros(self.size)
        for tensor, part in zip(tensors, self.parts, strict=True):
            if tensor is not None:
                x[part] = as_array(_real(tensor.detach().to_dense().resolve_conj())).ravel()
        return x

    def _refuse_shared_memory(self) -> None:
        """Views of one buffer are fine as long as they do not overlap, which a trial shows."""
        if len({each.untyped_storage().data_ptr() for each in self.tensors}) == len(self.tensors):
            return
        values = self.read()
        marks = np.repeat(
            np.arange(len(self.parts)), [part.stop - part.start for part in self.parts]
        )
        self.write(marks.astype(float))
        overlap = np.flatnonzero(self.read() != marks)
        self.write(values)
        if overlap.size:
            raise ValueError(
                f"parameters[{marks[overlap[0]]}] shares its memory with another. To tie them, "
                "use the same Parameter in both places"
            )

    def box(self, bounds: Any) -> Box:
        """Bounds as for `nsbfgs.minimize`, or a pair for each parameter."""
        bounds = reusable(bounds)
        if isinstance(bounds, Sequence) and len(bounds) == 2 and all(map(_is_limit, bounds)):
            bounds = [bounds]
        if isinstance(bounds, Sequence) and len(bounds) == len(self.tensors):
            pairs = map(_broadcast, itertools.count(), bounds, self.tensors)
            bounds = np.concatenate(list(pairs))
        elif isinstance(bounds, Sequence) and len(bounds) not in (1, self.size):
            raise ValueError(
                f"bounds has {len(bounds)} pairs; give one for all, one for each of the "
                f"{len(self.tensors)} parameters that are not frozen, or one for each of their "
                f"{self.size} entries"
            )
        box = Box(bounds, self.size)
        limits = np.column_stack([box.lower, box.upper])
        for tensor, part in zip(self.tensors, self.parts, strict=True):
            if _real(tensor).dtype == torch.float32:
                limits[part] = _rounded_inward(limits[part])
        return Box(limits, self.size)

    def weights(self, l1: Any) -> Any:
        """The option `l1` as for `nsbfgs.minimize`, or a list with an entry for each parameter."""
        if not (isinstance(l1, list | tuple) and len(l1) == len(self.tensors)):
            return as_array(l1)
        try:
            pairs = zip(map(as_array, l1), self.tensors, strict=True)
            return np.concatenate([_spread(w, each) for w, each in pairs])
        except ValueError:
            shapes = ", ".join(str(tuple(each.shape)) for each in self.tensors)
            raise ValueError(f"l1 has a weight that does not fit its parameter: {shapes}") from None


def as_array(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    value = value.detach().to_dense()
    value = value.float() if value.dtype == torch.bfloat16 else value  # which NumPy lacks
    return (value.clone() if value._is_zerotensor() else value).numpy(force=True)


def _real(tensor: torch.Tensor) -> torch.Tensor:
    """A view, with one more axis for the two parts of a complex number."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _spread(value: Any, tensor: torch.Tensor) -> Vector:
    """A number for each entry of x that belongs to this tensor."""
    return np.broadcast_to(value, tensor.shape).ravel().repeat(1 + tensor.is_complex())


def _trainable(parameters: Any) -> list[torch.Tensor]:
    expected = "parameters must be a tensor or an iterable of them, such as model.parameters()"
    if isinstance(parameters, torch.nn.Module) and not isinstance(
        parameters, torch.nn.ParameterList
    ):
        raise TypeError(f"{expected}, not the model itself")
    is_several = isinstance(parameters, Iterable) and not isinstance(parameters, torch.Tensor)
    found: dict[int, torch.Tensor] = {}  # a tied parameter may be listed twice
    for k, each in enumerate(parameters if is_several else [parameters]):
        if not isinstance(each, torch.Tensor):
            raise TypeError(f"{expected}, but it holds {brief(each)}")
        if not each.requires_grad:
            continue
        if each.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise TypeError(
                f"parameters[{k}] must be float32 or float64, or complex, not {each.dtype}"
            )
        if each.is_inference():
            raise ValueError(f"parameters[{k}] was made in inference mode, and has no gradient")
        if not each.is_leaf:
            raise ValueError(f"parameters[{k}] is computed from other tensors; give those instead")
        if not each.isfinite().all():
            raise ValueError(f"parameters[{k}] must be finite")
        found[id(each)] = each
    if not any(each.numel() for each in found.values()):
        raise ValueError(
            "parameters holds nothing with requires_grad=True; "
            "note that model.parameters() can be read only once"
        )
    return list(found.values())


def _is_limit(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Real)


def _broadcast(k: int, pair: Any, tensor: torch.Tensor) -> Vector:
    """A row (lower, upper) for each entry of the tensor."""
    try:
        sides = [
            real_array("it", missing if side is None else as_array(side))
            for side, missing in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        return np.column_stack([_spread(side, tensor) for side in sides])
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{k}] must be a pair (lower, upper) of numbers, None, or arrays that fit the "
            f"shape {tuple(tensor.shape)}"
        ) from None


def _rounded_inward(limits: Vector) -> Vector:
    """To single precision, so that no point between them rounds to one outside."""
    with np.errstate(over="ignore"):
        nearest = limits.astype(np.float32)
    is_outside = np.column_stack([nearest[:, 0] < limits[:, 0], nearest[:, 1] > limits[:, 1]])
    moved = np.nextafter(nearest, np.array([np.inf, -np.inf], dtype=np.float32))
    inward = np.where(is_outside, moved, nearest)
    has_room = inward[:, :1] <= inward[:, 1:]  # a variable that is fixed at 0.1 has none
    return np.where(has_room, inward, nearest[:, :1])

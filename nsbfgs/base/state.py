"""Copy the state of a run out of its objects, as JSON and arrays, and build it again.

Only the classes marked `@stored` are built. Objects that are shared stay shared. A class may name
fields that it derives from the others in `_derived`, and make them in `__post_init__`.
"""

from collections import deque
from collections.abc import Sequence
from enum import Enum
from typing import Any, TypeVar

import numpy as np

Class = TypeVar("Class", bound=type)

_CLASSES: dict[str, Any] = {}
_PLAIN = {type(None), bool, int, float, str}


def stored(cls: Class) -> Class:
    known = _CLASSES.get(cls.__name__, cls)
    assert known.__module__ == cls.__module__, f"{known.__module__} has a stored {cls.__name__} too"
    _CLASSES[cls.__name__] = cls
    return cls


def freeze(root: Any, given: Sequence[Any]) -> tuple[Any, list[np.ndarray[Any, Any]]]:
    """A tree for JSON, and the arrays that it numbers. The `given` objects are only referred to."""
    arrays: list[np.ndarray[Any, Any]] = []
    numbers = {id(each): k for k, each in enumerate(given)}

    def node(value: Any, is_constant: bool = False) -> Any:
        name = type(value).__name__
        if type(value) in _PLAIN:
            return value
        if isinstance(value, np.generic):
            return ["scalar", value.item()]
        if isinstance(value, Enum):
            return [name, value.value]
        if id(value) in numbers:
            return ["same", numbers[id(value)]]
        if isinstance(value, tuple):
            return [name, [node(each) for each in value]]
        numbers[id(value)] = len(numbers)
        if isinstance(value, np.ndarray):
            arrays.append(value if is_constant else value.copy("K"))
            return ["array", len(arrays) - 1]
        if isinstance(value, np.random.Generator):
            return ["random", value.bit_generator.state]
        if isinstance(value, list | deque):
            return [name, [node(each) for each in value], getattr(value, "maxlen", None)]
        if type(value) is dict:
            return [name, {key: node(each) for key, each in value.items()}]
        if name not in _CLASSES:
            raise TypeError(f"{name} is not marked as stored")
        slots = [slot for kind in type(value).__mro__ for slot in getattr(kind, "__slots__", ())]
        fields = slots or vars(value)
        derived = getattr(value, "_derived", ())
        is_constant = hasattr(value, "_is_constant")
        kept = (field for field in fields if field not in derived)
        return [name, {field: node(getattr(value, field), is_constant) for field in kept}]

    frozen = node(root), arrays.copy()
    arrays.clear()  # `node` refers to itself, and would keep them until the collector runs
    return frozen


def thaw(tree: Any, arrays: Sequence[np.ndarray[Any, Any]], given: Sequence[Any]) -> Any:
    """The inverse of `freeze`. It takes over the arrays."""
    objects = list(given)

    def numbered(value: Any) -> Any:
        objects.append(value)
        return value

    def build(node: Any) -> Any:
        match node:
            case ["scalar", number]:
                return np.array(number)[()]
            case ["same", k]:
                return objects[k]
            case ["tuple", items]:
                return tuple(map(build, items))
            case ["array", k]:
                return numbered(arrays[k])
            case ["random", state]:
                random = np.random.default_rng(0)
                random.bit_generator.state = state
                return numbered(random)
            case ["list" | "deque" as kind, items, length]:
                sequence = numbered([] if kind == "list" else deque(maxlen=length))
                sequence.extend(map(build, items))
                return sequence
            case ["dict", items]:
                mapping = numbered({})
                mapping.update((key, build(each)) for key, each in items.items())
                return mapping
            case [name, dict() as fields]:
                instance = numbered(_CLASSES[name].__new__(_CLASSES[name]))
                for field, each in fields.items():
                    object.__setattr__(instance, field, build(each))
                if hasattr(instance, "__post_init__"):
                    instance.__post_init__()
                return instance
            case [name, list() as items]:  # a named tuple
                return _CLASSES[name](*map(build, items))
            case [name, value]:  # a member of an enumeration
                return _CLASSES[name](value)
        return node

    root = build(tree)
    objects.clear()
    return root

"""Find a problem by name: one of ours, `module:function`, or `file.py:function`."""

import functools
import importlib
import importlib.machinery
import importlib.util
import sys
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nsbfgs import problems
from nsbfgs.base import validation
from nsbfgs.base.box import Box, reusable
from nsbfgs.base.point import Vector
from nsbfgs.experiments._blame import described
from nsbfgs.experiments._environment import encoding_of
from nsbfgs.problems import Problem

_PARAMETERS = {"n", "p", "seed"}
_FILES: dict[tuple[Path, int], ModuleType] = {}


class NotFoundError(ValueError):
    """The module of a problem cannot be imported here."""


class _Value:
    """f alone, in a form that can be sent to a process which has not imported the problem."""

    def __init__(self, value: Callable[[Vector], float], recipe: tuple[Any, ...]) -> None:
        self._value, self._recipe = value, recipe
        _LOADED[recipe] = self

    def __call__(self, x: Vector) -> float:
        return self._value(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return _value_of, self._recipe


_LOADED: weakref.WeakValueDictionary[tuple[Any, ...], _Value] = weakref.WeakValueDictionary()


@functools.lru_cache(1)
def _value_of(*recipe: Any) -> Any:
    """A forked process has the very problem of its parent. Any other builds it, once."""
    return _LOADED.get(recipe) or load(*recipe)._value


def _is_file(source: str) -> bool:
    return source.lower().endswith(".py")


def _is_ours(name: str) -> bool:
    if _is_file(name):
        raise ValueError(f"name the problem's function too, as in {name}:function")
    return ":" not in name


def takes(name: str, given: set[str]) -> set[str]:
    """Which of n, p and seed can vary the problem, when those `given` have values."""
    if _is_ours(name):
        return problems._parameters(name)
    module, found = _resolve(name)
    taken = _builder_parameters(found, given)
    if taken is not None:
        return taken
    return set() if isinstance(found, Problem) or getattr(module, "x0", None) is not None else {"n"}


def source(name: str) -> str | None:
    """The file that defines a problem of the user's."""
    return None if _is_ours(name) else getattr(_resolve(name)[0], "__file__", None)


def load(name: str, n: int | None, p: float | None, seed: int | None) -> Problem:
    """The user's function is an objective, or takes any of n, p and seed and returns a Problem."""
    problem = _built(name, n, p, seed)
    return replace(problem, _value=_Value(problem.value, (name, n, p, seed)))


def _built(name: str, n: int | None, p: float | None, seed: int | None) -> Problem:
    if _is_ours(name):
        return problems.get(name, n, p, seed)
    n = validation.optional(validation.count(1))("n", n)
    p = validation.optional(validation.number(0, strict=True))("p", p)
    module, found = _resolve(name)
    given = {key: each for key, each in {"n": n, "p": p, "seed": seed}.items() if each is not None}
    taken = _builder_parameters(found, set(given))
    if p is not None and "p" not in (taken or ()):
        raise ValueError(f"{name} has no parameter p")
    if isinstance(found, Problem):
        problem = found
    elif taken is None:
        problem = _around_objective(name, module, found, n)
    else:
        try:
            problem = found(**{key: given[key] for key in taken & given.keys()})
        except (Exception, SystemExit) as error:
            raise ValueError(f"cannot build problem {name}: {described(error)}") from error
        if not isinstance(problem, Problem):
            raise TypeError(
                f"{name} must return an nsbfgs.problems.Problem, not {validation.brief(problem)}; "
                "if it is an objective, call its argument x"
            )
    if n is not None and problem.n != n:
        raise ValueError(f"n must be {problem.n} for {name}, not {n}")
    Box(problem.bounds, problem.n)
    problem = replace(problem, name=name, p=problem.p if p is None else p)
    return problem if seed is None or "seed" in (taken or ()) else problem._scattered(seed)


def _builder_parameters(function: Any, given: set[str]) -> set[str] | None:
    """None for an objective. In `def f(p)`, p is the point unless a value of p is given."""
    try:
        parameters = validation.signature(function).parameters
    except (TypeError, ValueError):
        return None
    first = next(iter(parameters.values()), None)
    wants_a_point = first is not None and first.default is first.empty and first.name not in given
    return None if wants_a_point or parameters.keys() - _PARAMETERS else set(parameters)


def _around_objective(name: str, module: ModuleType, fun: Any, n: int | None) -> Problem:
    """The module may also define x0, bounds, constraints and optimum."""
    x0, bounds = getattr(module, "x0", None), reusable(getattr(module, "bounds", None))
    if bounds is not None:
        vars(module)["bounds"] = bounds  # for the next cell
    constraints = getattr(module, "constraints", ())
    if isinstance(constraints, Iterator):
        constraints = vars(module)["constraints"] = list(constraints)
    if x0 is None and n is None:
        raise ValueError(f"{name} needs a start: give n for a vector of zeros, or define x0 there")
    x0 = validation.finite_vector("x0", np.zeros(n or 0) if x0 is None else x0)
    try:
        returned = fun(Box(bounds, x0.size).project(x0))
    except (Exception, SystemExit):  # the run will meet this too, and record it
        returned = None
    has_gradient = isinstance(returned, tuple | list) and len(returned) == 2
    optimum = validation.optional(validation.number())("optimum", getattr(module, "optimum", None))
    return Problem(fun, x0, bounds, optimum, jac=has_gradient or None, constraints=constraints)


def _resolve(name: str) -> tuple[ModuleType, Any]:
    source, _, attribute = name.rpartition(":")
    try:
        module = _from_file(Path(source).resolve()) if _is_file(source) else _imported(source)
    except (Exception, SystemExit) as error:
        hint = "; if that module is in UTF-16, save it as UTF-8" * ("null bytes" in str(error))
        raise NotFoundError(f"cannot load problem {name}: {described(error)}{hint}") from error
    found = getattr(module, attribute, None)
    if not (callable(found) or isinstance(found, Problem)):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise validation.unknown_name(f"function in {source}:", attribute, functions)
    return module, found


def _imported(source: str) -> ModuleType:
    if str(Path.cwd()) not in sys.path:  # an installed command does not look there
        sys.path.append(str(Path.cwd()))
    return importlib.import_module(source)


def _from_file(path: Path) -> ModuleType:
    key = path, path.stat().st_mtime_ns
    if key not in _FILES:
        loader = importlib.machinery.SourceFileLoader(f"_nsbfgs_problem_{len(_FILES)}", str(path))
        spec = importlib.util.spec_from_file_location(loader.name, path, loader=loader)
        assert spec is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        if str(path.parent) not in sys.path:  # so that it can import its neighbours
            sys.path.append(str(path.parent))
        exec(compile(_source_of(path), path, "exec", dont_inherit=True), vars(module))
        _FILES[key] = module
    return _FILES[key]


def _source_of(path: Path) -> str | bytes:
    """Python reads UTF-8 and a declared encoding itself, but not the UTF-16 of Windows' tools."""
    raw = path.read_bytes()
    encoding = encoding_of(raw[:4])
    return raw if encoding == "utf-8" else raw.decode(encoding)

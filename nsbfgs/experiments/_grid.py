"""The runs of a sweep."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from nsbfgs.base import validation
from nsbfgs.experiments import _user_problem
from nsbfgs.experiments._cell import Cell, recordable
from nsbfgs.experiments._measure import check_fit, method_name, options_for_each, refuse_checkpoint

PRESETS: dict[str, dict[str, Any]] = {
    "thesis": {
        "problem": ["rosenbrock-p"],
        "p": [2, 1.5, 1.1, 1.01, 1.001, 1.0001, 1],
        "n": [100, 1000, 10_000],
        "maxcor": [5, 10, 20],
        "method": ["l-bfgs-b-ns-thesis", "l-bfgs-b-ns", "scipy"],
    }
}
#: Their file is over a gigabyte, and every resume and report reads the whole of it.
_MOST_RUNS = 1_000_000


class Grid:
    """Checks every axis when it is made, and yields the cells without storing them."""

    def __init__(self, axes: Mapping[str, Any], options: Mapping[str, Any] | None) -> None:
        def axis(name: str, check: validation.Check, default: Any = None) -> list[Any]:
            given = axes.get(name)
            if given is None:
                return [default]
            many = isinstance(given, Iterable) and not isinstance(given, str)
            values = list(itertools.islice(given, _MOST_RUNS + 1)) if many else [given]
            if not 0 < len(values) <= _MOST_RUNS:
                raise ValueError(f"{name} must have at least one value, and at most {_MOST_RUNS:,}")
            return list(dict.fromkeys(check(name, value) for value in values))

        if axes.get("problem") is None:
            raise ValueError("name a problem, or a preset")
        refuse_checkpoint(options, "a sweep")
        self.seeds = axis("seed", validation.count(0))
        methods = axis("method", lambda name, value: method_name(value), "auto")
        variants = {}
        for maxcor in axis("maxcor", validation.count(1)):
            shared = recordable({**(options or {}), **({"maxcor": maxcor} if maxcor else {})})
            for method, own in zip(methods, options_for_each(methods, shared), strict=True):
                variants[method, str(own)] = method, own
        self.variants = list(variants.values())

        given = {name for name in ("n", "p", "seed") if axes.get(name) is not None}
        names = axis("problem", lambda name, value: str(value))
        taken = {name: _user_problem.takes(name, given) for name in names}
        sizes = _where_it_applies("n", axis("n", validation.count(2)), taken)
        exponents = _where_it_applies("p", axis("p", validation.number(0, strict=True)), taken)
        runs = sum(len(sizes[name]) * len(exponents[name]) for name in names)
        runs *= len(self.variants) * len(self.seeds)
        if runs > _MOST_RUNS:
            raise ValueError(
                f"the grid has {runs:,} runs, and a sweep takes at most {_MOST_RUNS:,}; "
                "shorten an axis, or split it over several files"
            )
        self.instances = []
        for name in names:
            for n, p in itertools.product(sizes[name], exponents[name]):
                problem = _user_problem.load(name, n, p, self.seeds[0])
                for method, own in self.variants:
                    check_fit(problem, method, own)
                self.instances.append((name, problem.n, problem.p))

    def __len__(self) -> int:
        return len(self.instances) * len(self.variants) * len(self.seeds)

    def __iter__(self) -> Iterator[Cell]:
        runs = itertools.product(self.instances, self.variants, self.seeds)
        for (problem, n, p), (method, options), seed in runs:
            yield Cell(problem, n, p, method, options, seed)


def _where_it_applies(
    axis: str, values: list[Any], taken: Mapping[str, set[str]]
) -> dict[str, list[Any]]:
    """The values for each problem. An axis that applies to none goes to all, to be refused."""
    nowhere = not any(axis in each for each in taken.values())
    return {name: values if nowhere or axis in each else [None] for name, each in taken.items()}

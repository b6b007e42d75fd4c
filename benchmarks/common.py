"""Shared by the benchmarks. Import it before NumPy, which reads its thread count once."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all of them."""
    known: Mapping[str, Callable[[], None]] = {each.__name__: each for each in sections}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        known[name]()

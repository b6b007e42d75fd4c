"""Tables for a thesis, with n down and p across. They need no LaTeX package."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from nsbfgs.experiments._results_file import Record, has_failed, is_in_local_basin
from nsbfgs.experiments._study import Study, median_of

#: The runs at each (n, p).
Cells: TypeAlias = dict[tuple[int, float | None], list[Record]]

#: So many values of n and of p fit on a page. More go on in further tables.
_MOST_SIZES = 12
_MOST_EXPONENTS = 7
#: LaTeX holds back only so many floats.
_TABLES_IN_WAITING = 12
#: Outside a document, where \section is undefined, the file begins and ends one of its own.
_OPENING = r"""% From nsbfgs report. \input this file in a document, or compile it by itself.
\ifdefined\section\else
  \documentclass{article}\begin{document}\def\nsbfgsend{\end{document}}
\fi"""
_CLOSING = r"\csname nsbfgsend\endcsname"
_ESCAPES = {each: f"\\{each}" for each in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\symbol{34}",
    "`": r"\textasciigrave{}",
}
#: pdfLaTeX has these in every font encoding.
_ACCENTED = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"


def tables(study: Study) -> str:
    parts = [_OPENING]
    for count, table in enumerate(_each_table(study), 1):
        parts.append(table + "\n\\clearpage" * (count % _TABLES_IN_WAITING == 0))
    return "\n\n".join([*parts, _CLOSING]) + "\n"


def _each_table(study: Study) -> Iterator[str]:
    for (problem, instances), label in itertools.product(
        study.by_problem().items(), study.variants
    ):
        cells: Cells = defaultdict(list)
        for instance in instances:
            if label in study.runs[instance]:
                cells[instance.n, instance.p].append(study.runs[instance][label])
        caption = f"{_text(label)} on {_text(problem)}. {_legend(study, cells)}"
        sizes = sorted({n for n, _ in cells})
        exponents = list(dict.fromkeys(p for _, p in cells))
        for i in range(0, len(sizes), _MOST_SIZES):
            for j in range(0, len(exponents), _MOST_EXPONENTS):
                rows = _rows(
                    study, cells, sizes[i : i + _MOST_SIZES], exponents[j : j + _MOST_EXPONENTS]
                )
                yield "\n".join(
                    [
                        r"\begin{table}[htbp]",
                        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
                        rf"\caption[{{{_text(label)} on {_text(problem)}}}]{{{caption}}}",
                        r"\smallskip\renewcommand{\arraystretch}{1.15}\setlength{\medmuskip}{0mu}",
                        *rows,
                        r"\end{table}",
                    ]
                )


def _legend(study: Study, cells: Cells) -> str:
    runs = list(itertools.chain(*cells.values()))
    sentences = ["The calls and seconds of each whole run, and its gap $(f - f^*) / (1 + |f^*|)$."]
    if any(len(each) > 1 for each in cells.values()):
        sentences.append("A figure is the median over the starts.")
    if not all(map(study.is_solved, runs)):
        sentences.append(rf"A dagger marks a run with no gap of {study.tolerance:g} or less.")
    if any(map(is_in_local_basin, runs)):
        sentences.append("Here $f^*$ is the minimum of the run's own basin, and not always global.")
    if any(run["gap"] is not None and run["global_gap"] is None for run in runs):
        sentences.append("Where the minimum is unknown, $f^*$ is the lowest $f$ of all methods.")
    sentences += (f"Every run has {_text(f'{k}={each}')}." for k, each in study.shared.items())
    return " ".join(sentences)


def _rows(
    study: Study, cells: Cells, sizes: Sequence[int], exponents: Sequence[float | None]
) -> Iterator[str]:
    def row(*entries: str) -> str:
        return " & ".join(entries) + r" \\"

    yield rf"\begin{{tabular}}{{rl{'r' * len(exponents)}}}\hline"
    yield row("$n$", "", *("" if p is None else f"$p = {p:.10g}$" for p in exponents))
    for n in sizes:
        yield r"\hline"
        groups = [cells.get((n, p), []) for p in exponents]
        for title, name in ("calls", "nfev"), ("seconds", "seconds"), ("gap", "gap"):
            yield row(str(n) * (name == "nfev"), title, *(_cell(study, g, name) for g in groups))
        if any(len(runs) > 1 for runs in groups):
            counts = (f"{sum(map(study.is_solved, g))} of {len(g)}" if g else "" for g in groups)
            yield row("", "solved", *counts)
    yield r"\hline\end{tabular}"


def _cell(study: Study, runs: Sequence[Record], name: str) -> str:
    if not runs:
        return ""
    value = median_of(name, runs)
    if value is None:
        figure = "failed" if name == "gap" and all(map(has_failed, runs)) else "--"
    else:
        figure = f"${value:.0f}$" if name == "nfev" else _number(value, name == "gap")
    return figure + r"\rlap{$^\dagger$}" * (not all(map(study.is_solved, runs)))


def _number(value: float, is_gap: bool) -> str:
    mantissa, _, exponent = format(value, ".0e" if is_gap and value else ".3g").partition("e")
    return rf"${mantissa} \cdot 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def _text(name: str) -> str:
    """A name from a file is set as it is, and never obeyed. Other scripts get Python's escapes."""
    plain = re.sub(f"[^ -~{_ACCENTED}]", lambda other: ascii(other[0])[1:-1], name)
    return rf"\texttt{{{''.join(_ESCAPES.get(each, each) for each in plain)}}}"

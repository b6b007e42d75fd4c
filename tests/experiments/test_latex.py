import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from nsbfgs.experiments import report, solve

RECORD = solve("maxq", 2) | {"nfev": 50, "seconds": 0.25, "gap": 2e-9, "global_gap": 2e-9}
HOSTILE = '\\input{x}_%$&#^~<>|"`]é\n^^5cλ'


def latex(*changes):
    Path("runs.jsonl").write_text("".join(json.dumps(RECORD | each) + "\n" for each in changes))
    report("runs.jsonl", latex="tables.tex")
    return Path("tables.tex").read_text("utf-8")


def rows(text):
    return [[cell.strip() for cell in row.split("&")] for row in re.findall(r"(.*) \\\\\n", text)]


def test_n_goes_down_and_p_across_and_an_unsolved_run_is_marked():
    text = latex({"n": 100, "p": 2}, {"n": 100, "p": 1, "gap": 0.03}, {"n": 10, "p": 1, "nfev": 7})
    dagger = r"\rlap{$^\dagger$}"
    assert rows(text) == [
        ["$n$", "", "$p = 2$", "$p = 1$"],
        ["10", "calls", "", "$7$"],
        ["", "seconds", "", "$0.25$"],
        ["", "gap", "", r"$2 \cdot 10^{-9}$"],
        ["100", "calls", "$50$", f"$50${dagger}"],
        ["", "seconds", "$0.25$", f"$0.25${dagger}"],
        ["", "gap", r"$2 \cdot 10^{-9}$", rf"$3 \cdot 10^{{-2}}${dagger}"],
    ]


def test_each_method_has_a_table_of_its_medians():
    starts = [{"seed": 0, "nfev": 1}, {"seed": 1, "nfev": 5}, {"seed": 2, "nfev": 90, "gap": 1.0}]
    _, auto, bfgs = latex(*starts, {"method": "bfgs"}).split(r"\begin{table}")
    assert rows(auto)[1][2].startswith("$5$")
    assert rows(auto)[-1] == ["", "solved", "2 of 3"]
    assert "dagger" not in bfgs


def test_a_name_stays_text():
    text = latex({"problem": HOSTILE, "method": HOSTILE, "options": {HOSTILE: HOSTILE}})
    assert r"\textbackslash{}input\{x\}\_\%\$\&\#\textasciicircum{}" in text
    assert not any(each in text for each in (r"\input{", "^^", "λ"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs LaTeX")
@pytest.mark.parametrize("name", ["tables.tex", "thesis.tex"])
def test_it_compiles_alone_and_in_a_document(name):
    grid = ({"n": n, "p": 1 + k / 8} for n in range(2, 20) for k in range(9))
    latex({"problem": HOSTILE, "method": HOSTILE, "fun": None, "gap": None}, *grid)
    Path("thesis.tex").write_text(
        r"\documentclass{report}\begin{document}\listoftables\input{tables}\end{document}"
    )
    for _ in range(2):  # the second reads the list of tables
        subprocess.run(["pdflatex", "-halt-on-error", name], check=True, capture_output=True)


def test_it_replaces_no_results_file():
    latex({})
    with pytest.raises(ValueError, match=r"latex: runs\.jsonl is one of the results files"):
        report("runs.jsonl", latex="runs.jsonl")

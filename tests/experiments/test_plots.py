"""No curve or tick hides another, and a gap to a local minimum is marked."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import nsbfgs
from nsbfgs.experiments import report, solve

RECORD = solve("maxq", 2)


@pytest.fixture
def figures(monkeypatch):
    saved = {}
    monkeypatch.setattr(
        Figure, "savefig", lambda self, to, **_: saved.update({Path(to).name: self})
    )
    return saved


def reported(*changes):
    Path("runs.jsonl").write_text("".join(json.dumps(RECORD | each) + "\n" for each in changes))
    return report("runs.jsonl", plots="plots")


def visible_ticks(axis):
    low, high = axis.get_view_interval()
    ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
    return [
        each.label1 for each in ticks if low <= each.get_loc() <= high and each.label1.get_text()
    ]


@pytest.mark.parametrize("most", [101, 420, 3000, 10**6])
def test_each_axis_has_ticks_that_do_not_overlap(most, figures):
    reported(
        *(
            {"method": method, "nfev": calls, "history": [[calls, 0.0]], "n": n, "p": 1 + 0.1**k}
            for method, calls in (("auto", 100), ("bfgs", most))
            for n, k in itertools.product((20, most), range(4, 8))
        )
    )
    for figure in figures.values():
        figure.draw_without_rendering()
        for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
            boxes = [each.get_window_extent() for each in visible_ticks(axis)]
            assert len(boxes) >= 2
            assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_curves_that_coincide_differ_in_their_dashes_and_markers(figures):
    same = {"nfev": 100, "gap": 1e-8, "history": [[1, 1.0], [100, 1e-8]]}
    reported(*({"method": name} | same for name in ("auto", "bfgs", "hanso", "lmbm")))
    lines = figures["convergence-maxq.png"].axes[0].lines
    assert len({line.get_linestyle() for line in lines}) == 4
    assert len({line.get_marker() for line in lines}) == 4


def test_a_method_that_gives_up_does_not_look_cheap(figures):
    solved = {"nfev": 900, "gap": 0.0, "history": [[1, 1.0], [300, 1e-7], [900, 0.0]]}
    early = {"nfev": 20, "gap": 0.1, "history": [[20, 0.1]], "method": "scipy"}
    reported(
        solved | {"n": 10},
        solved | {"n": 20},
        solved | {"n": 10, "method": "scipy"},
        early | {"n": 20},
    )
    panel = figures["against-n-maxq.png"].axes[0]
    assert [list(line.get_ydata()) for line in panel.lines] == [[300, 300], [300, np.inf]]
    (marks,) = panel.child_axes[0].lines
    assert (list(marks.get_xdata()), marks.get_color()) == ([20], panel.lines[1].get_color())


@pytest.mark.parametrize("values", [[1, 1.1, 2], [1, 1.0001, 1.01, 2]])
def test_p_has_a_numeric_axis(values, figures):
    reported(*({"p": p} for p in values))
    panel = figures["against-p-maxq.png"].axes[0]
    assert list(panel.lines[0].get_xdata()) == values
    assert ("logarithmic" in panel.get_xlabel()) == (1.0001 in values)


@pytest.mark.parametrize(("format", "mark"), [("pdf", b"%PDF"), ("svg", b"<svg")])
def test_vector_plots_at_chosen_sizes(format, mark, command):
    Path("runs.jsonl").write_text("".join(json.dumps(RECORD | {"n": n}) + "\n" for n in (2, 3, 4)))
    assert command(f"report runs.jsonl --plots plots --format {format} --n 2,3")[0] == 0
    names = "convergence-maxq-n2", "convergence-maxq-n3", "against-n-maxq", "profiles"
    assert {path.name for path in Path("plots").iterdir()} == {f"{each}.{format}" for each in names}
    assert all(mark in path.read_bytes()[:500] for path in Path("plots").iterdir())
    assert "no run with n = 5" in command("report runs.jsonl --plots plots --n 5")[2]
    assert "is for plots" in command(f"report runs.jsonl --format {format}")[2]


@pytest.mark.parametrize(
    ("optima", "words"),
    [((0, 0), None), ((5, 5), "not the global one"), ((0, 5), "different basins")],
)
def test_a_report_and_its_plots_name_the_basins(optima, words, figures):
    text = reported(
        *(
            {"method": method, "fun": f, "optimum": f, "gap": 0.0, "global_gap": f}
            for method, f in zip(("auto", "bfgs"), optima, strict=True)
        )
    )
    title, profile = (
        figures[name].axes[0].get_title().replace("\n", " ")
        for name in ("convergence-maxq.png", "profiles.png")
    )
    table, summary = text.split("Summary")
    marks = "global gap" in table, "basin" in summary, "basin" in title, "basin" in profile
    assert set(marks) == {words is not None}
    assert words is None or (words in table and words in title)


def test_a_comparison_names_the_basins(figures):
    """Each even variable has a local minimum near +3 and a lower one near -3."""
    problem = nsbfgs.problems.get("rosenbrock-p", 10, 1)
    comparison = nsbfgs.compare(problem, methods="auto", maxfun=40)
    comparison.plot("gap.png")
    assert np.all([record["global_gap"] > record["gap"] for record in comparison.records.values()])
    assert "global gap" in str(comparison)
    assert "basin" in str(comparison).splitlines()[-1]
    assert "basin" in figures["gap.png"].axes[0].get_title()

import csv
import io
import json
import tracemalloc
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from nsbfgs.experiments import read_results, report
from nsbfgs.experiments._study import cost_to

FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1.jsonl"
RECORDS = read_results(FORMAT_1)


def write(records):
    Path("runs.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return "runs.jsonl"


def test_tables_csv_and_plots():
    text = report([FORMAT_1, FORMAT_1], csv="runs.csv", plots="deep/plots")
    solved = sum(each["gap"] <= 1e-6 for each in RECORDS if each["method"] == "scipy")
    assert text.splitlines()[-2].split()[:3] == ["scipy", "4", str(solved)]
    with open("runs.csv", newline="") as file:
        assert [float(row["fun"]) for row in csv.DictReader(file)] == [
            each["fun"] for each in RECORDS
        ] * 2
    names = {
        "profiles",
        *(f"{kind}-rosenbrock-p" for kind in ("convergence", "against-p", "against-n")),
    }
    assert {path.stem for path in Path("deep/plots").glob("*.png")} == names


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@x", "\t=1", " =1", "\r=1"])
def test_text_never_becomes_a_formula(text):
    report(
        write([RECORDS[0] | {"message": text, "problem": text, text: 1, "fun": -2.5}]),
        csv="runs.csv",
    )
    with open("runs.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["message"], row["problem"], row["fun"]) == ("'" + text, "'" + text, "-2.5")
    assert text not in row


def test_awkward_names_and_runs_without_numbers():
    lost = dict.fromkeys(("fun", "gap", "nfev", "seconds", "optimum")) | {
        "history": [],
        "reason": "crashed",
    }
    records = [each | lost | {"problem": "../$\\x$:f\x1b"} for each in RECORDS]
    text = report(write(records), plots="plots")
    assert "crashed" in text
    assert "\x1b" not in text
    assert len(list(Path("plots").iterdir())) == 4


def test_cost_is_the_first_call_within_the_tolerance():
    history = [[1, 9.0], [7, 1e-3], [20, 1e-7], [50, 0.0]]
    record = RECORDS[0] | {"optimum": 0.0, "history": history, "gap": 0.0, "nfev": 60}
    assert [cost_to(level, record).calls for level in (1e-2, 1e-6, 0)] == [7, 20, 50]
    assert cost_to(1e-6, record).seconds == pytest.approx(record["seconds"] / 3)
    assert cost_to(1e-6, record | {"history_seconds": [1, 2, 3, 4]}).seconds == 3


def test_will_not_overwrite_its_input():
    with pytest.raises(ValueError, match="one of the results files"):
        report(write(RECORDS), csv="./runs.jsonl")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_will_not_overwrite_any_results_file(encoding):
    content = ("damaged\n" + FORMAT_1.read_text()).encode(encoding)
    Path("other").write_bytes(content)
    with pytest.raises(ValueError, match="csv: other is a results file"):
        report(FORMAT_1, csv="other")
    assert Path("other").read_bytes() == content


def test_an_old_csv_is_replaced_and_a_late_column_is_kept():
    report(FORMAT_1, csv="runs.csv")
    report(write([RECORDS[0], RECORDS[1] | {"maxcv": 0.5}]), csv="runs.csv")
    with open("runs.csv", newline="") as file:
        assert [row["maxcv"] for row in csv.DictReader(file)] == ["", "0.5"]


@pytest.fixture
def figures(monkeypatch):
    saved = {}
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: saved.update({path.stem: self}))
    return saved


def test_a_profile_is_of_the_runs_that_were_made_and_can_be_judged(figures):
    solved, unsolved = RECORDS[0], RECORDS[0] | {"gap": 1.0, "history": []}
    unknown = RECORDS[0] | {"gap": None, "optimum": None}
    runs = [(solved, "a", 0), (solved, "a", 1), (solved, "a", 2), (unsolved, "a", 3)]
    runs += (solved, "b", 0), (unsolved, "b", 1), (unknown, "b", 4)
    report(write([run | {"method": name, "seed": seed} for run, name, seed in runs]), plots="plots")
    for panel in figures["profiles"].axes:
        assert [line.get_ydata()[-1] for line in panel.lines] == [3 / 4, 1 / 2]


def test_long_legends_and_titles_lie_within_the_picture(figures):
    options = {f"option_{k}": 0.12345 for k in range(5)}
    long = RECORDS[0] | {"problem": "a/long/path" * 9, "p": None}
    variants = [long | {"options": options | {"maxcor": k}} for k in range(12)]
    report(write([long, *variants]), plots="plots")
    assert len(figures) == 3
    for figure in figures.values():
        figure.draw_without_rendering()
        for part in *figure.legends, *(panel.title for panel in figure.axes):
            assert figure.bbox.count_contains(part.get_window_extent().corners()) == 4
        assert len({text.get_text() for text in figure.legends[0].texts}) == 13


def test_an_infeasible_run_is_not_solved_and_sets_no_standard():
    unknown = RECORDS[0] | {"gap": None, "optimum": None, "history": []}
    outcomes = {"a": (2.0, 0.0, True), "b": (5.0, 0.0, True), "c": (-9.0, 0.1, False)}
    records = [
        unknown | {"method": name, "fun": f, "maxcv": maxcv, "feasible": feasible}
        for name, (f, maxcv, feasible) in outcomes.items()
    ]
    assert [line.split()[:6] for line in report(write(records)).splitlines()[-4:-1]] == [
        ["a", "1", "1", "0", "0", "0.0e+00"],
        ["b", "1", "0", "1", "0", "1.0e+00"],
        ["c", "1", "0", "1", "0", "-"],
    ]


def test_text_from_a_file_is_shown_on_any_terminal(command, monkeypatch):
    write([RECORDS[0] | {"problem": "λ", "options": {"note": "\x1b[2J"}}])
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
        assert command("report runs.jsonl")[0] == 0
    terminal.seek(0)
    lines = terminal.read().splitlines()
    assert lines[0].startswith(r"\u03bb")
    assert lines[-1].endswith(r"note=\x1b[2J.")


def test_a_report_holds_less_than_its_file():
    path = write(RECORDS[k % 8] | {"seed": k // 8, "message": "x" * 2000} for k in range(400))
    tracemalloc.start()
    report(path, csv="runs.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path(path).stat().st_size

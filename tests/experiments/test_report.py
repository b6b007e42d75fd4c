import csv
import json
from pathlib import Path

import pytest

from nsbfgs.experiments import read_results, report
from nsbfgs.experiments._study import Study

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
    assert [Study([record], level).calls_to_solve(record) for level in (1e-2, 1e-6, 0)] == [
        7,
        20,
        50,
    ]


def test_will_not_overwrite_its_input():
    with pytest.raises(ValueError, match="one of the results files"):
        report(write(RECORDS), csv="./runs.jsonl")

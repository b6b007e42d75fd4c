import errno
import json
import os
from pathlib import Path

import pandas
import pytest

from nsbfgs.experiments import ResultsFileError, read_results, report, sweep

FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1.jsonl"
TEXT = FORMAT_1.read_text()
RECORDS = [json.loads(line) for line in TEXT.splitlines()]
FIRST = TEXT.splitlines()[0]
GRID = {"n": [4, 10], "p": [1, 2], "maxcor": 5, "method": ["l-bfgs-b-ns", "scipy"]}

pytestmark = pytest.mark.usefixtures("no_children")


def test_a_file_of_format_1_opens_whole_and_resumes():
    assert read_results(FORMAT_1) == RECORDS
    Path("runs.jsonl").write_text(TEXT)
    assert sweep("rosenbrock-p", out="runs.jsonl", **GRID).present == 8
    assert Path("runs.jsonl").read_text() == TEXT


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", " \n\n"])
def test_files_that_have_been_through_an_editor(encoding, ending):
    Path("edited").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_results(["edited", FORMAT_1]) == RECORDS * 2


@pytest.mark.parametrize(
    "line",
    [
        FIRST[:50],
        "[1, 2]",
        "[" * 100_000,
        '{"format": 1}',
        *(
            json.dumps(RECORDS[0] | change)
            for change in ({"fun": "1"}, {"gap": float("nan")}, {"history": [1]}, {"n": 10**400})
        ),
    ],
    ids=range(8),
)
def test_a_damaged_line_is_reported_by_number_and_the_rest_is_read(line):
    Path("damaged").write_text(f"{FIRST}\n\n{line}\n{TEXT}")
    with pytest.warns(UserWarning, match="line 3"):
        assert read_results("damaged") == [RECORDS[0], *RECORDS]


@pytest.mark.parametrize("kept", [TEXT, ""])
@pytest.mark.parametrize(
    "tail", [FIRST[:1], FIRST[:40], FIRST[:-1], FIRST[:40] + "\0\0"], ids=range(4)
)
def test_a_torn_last_line_is_dropped_with_a_notice(kept, tail):
    Path("runs.jsonl").write_text(kept + tail)
    with pytest.warns(UserWarning, match="cut short"):
        sweep("norm", out="runs.jsonl")
    assert Path("runs.jsonl").read_text().startswith(kept)
    assert len(read_results("runs.jsonl", notify=pytest.fail)) == kept.count("\n") + 1


def test_a_whole_last_line_without_its_newline_is_kept():
    Path("runs.jsonl").write_bytes(TEXT.replace("\n", "\r\n").rstrip().encode("utf-8-sig"))
    sweep("norm", out="runs.jsonl", notify=pytest.fail)
    assert read_results("runs.jsonl")[:-1] == RECORDS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"my notes", "line 1"),
        (f"{FIRST},".encode(), "line 1"),
        (b"a,b\n1,2\n", "line 1"),
        (b'{"format": "png"}', "line 1"),
        (b"\0" * 9, "line 1"),
        (b"\x89PNG\xff\n", "line 1"),
        (f"{FIRST[:40]}\n{TEXT}".encode(), "line 1"),
        (f'{FIRST}\n{{"format": 2}}\n{FIRST[:9]}'.encode(), "newer"),
        (TEXT.encode("utf-16"), "UTF-8"),
    ],
    ids=range(9),
)
def test_a_sweep_leaves_alone_a_file_that_it_cannot_add_to(content, words):
    Path("runs.jsonl").write_bytes(content)
    with pytest.raises(ResultsFileError, match=words):
        sweep("norm", out="runs.jsonl")
    assert Path("runs.jsonl").read_bytes() == content


def test_a_file_that_pandas_has_rewritten():
    frame = pandas.DataFrame([RECORDS[0], RECORDS[1] | {"seed": 4}])
    frame.to_json("runs.jsonl", orient="records", lines=True)
    assert [each["seed"] for each in read_results("runs.jsonl", notify=pytest.fail)] == [None, 4]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"maxcor": 5', '"maxcor": 5.0'),
        ('"maxcor": 5', '"c2": null, "maxcor": 5e0'),
        ('"format": 1', '"format": 1.0'),
        ('"p": 1.0', '"p": 1'),
        ('"l-bfgs-b-ns"', '"l-bfgs-b"'),
        ('"l-bfgs-b-ns"', '"L-BFGS-B-NS"'),
        ("\n", "\r"),
    ],
)
def test_another_spelling_is_the_same_run(old, new):
    saved = TEXT.replace(old, new).encode()
    assert saved != TEXT.encode()
    Path("runs.jsonl").write_bytes(saved)
    assert sweep("rosenbrock-p", out="runs.jsonl", **GRID).present == 8
    assert report(["runs.jsonl", FORMAT_1]) == report([FORMAT_1, "runs.jsonl"]) == report(FORMAT_1)


def test_two_names_of_a_method_are_one_cell():
    assert sweep("maxq", n=2, method=["L-BFGS-B", "l-bfgs-b-ns"], out="runs.jsonl").total == 1
    assert [each["method"] for each in read_results("runs.jsonl")] == ["l-bfgs-b-ns"]


def test_a_torn_line_after_carriage_returns():
    kept = TEXT.replace("\n", "\r").encode()
    Path("runs.jsonl").write_bytes(kept + FIRST[:40].encode())
    with pytest.warns(UserWarning, match="line 9 was cut short"):
        sweep("rosenbrock-p", out="runs.jsonl", **GRID)
    assert Path("runs.jsonl").read_bytes() == kept


@pytest.mark.parametrize("depth", [33, 500, *range(900, 1000, 11)])
@pytest.mark.parametrize("field", ["maxcor", "ran"])
def test_deep_nesting_is_a_damaged_line(field, depth):
    deep = FIRST.replace(f'"{field}"', f'"deep": {"[" * depth}{"]" * depth}, "{field}"')
    Path("runs.jsonl").write_text(f"{deep}\n{TEXT}")
    with pytest.warns(UserWarning, match="line 1"):
        assert report("runs.jsonl", csv="runs.csv") == report(FORMAT_1)
    with pytest.raises(ResultsFileError, match="line 1"):
        sweep("norm", out="runs.jsonl")


@pytest.mark.parametrize("entry", ["[1]", "[1, 2, 3]", "[1, 1e999]", "[01, 2]", "[1, 2.]", '"ab"'])
def test_a_report_without_plots_still_checks_the_history(entry):
    Path("runs.jsonl").write_text(FIRST.replace("[[", f"[{entry}, [") + "\n" + TEXT)
    with pytest.warns(UserWarning, match="line 1"):
        report("runs.jsonl")


def test_a_file_system_without_locks(monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOLCK, "Not here")

    monkeypatch.setattr("fcntl.flock" if os.name == "posix" else "msvcrt.locking", flock)
    with pytest.raises(ResultsFileError, match=r"cannot lock runs.jsonl \(Not here\)"):
        sweep("norm", out="runs.jsonl")

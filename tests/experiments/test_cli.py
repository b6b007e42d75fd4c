import json
import re
import shlex
from pathlib import Path

import pytest

import nsbfgs
from nsbfgs._arguments import make_parser

from support import UNDEFINED_TYPE


def test_solve_prints_the_record_of_a_sweep(command):
    run = "rosenbrock-p --n 1e2 --p 1 --method L-BFGS-B-NS --maxcor 5 --option c2=0.8"
    record = json.loads(command(f"solve {run} --json")[1])
    command(f"sweep {run} --out runs.jsonl")
    times = dict.fromkeys(("seconds", "objective_seconds", "history_seconds"))
    assert record | times == json.loads(Path("runs.jsonl").read_text()) | times
    assert (record["n"], record["options"]) == (100, {"c2": 0.8, "maxcor": 5})
    assert record["gap"] < 1e-8 < record["global_gap"]


@pytest.mark.parametrize("name", ["mine.py:kinked", "mine.py:value_only", "mine.py:troubled"])
def test_a_problem_of_the_users(name, command):
    assert json.loads(command(f"solve {name} --n 3 --json")[1])["fun"] < 1e-6


def test_a_file_may_give_the_start_bounds_and_optimum(command):
    Path("boxed.py").write_text(
        "x0, bounds, optimum = [4, 4], [(2, 5)] * 2, 4\nf = lambda x: sum(abs(x))"
    )
    record = json.loads(command("solve boxed.py:f --json")[1])
    assert (record["n"], record["gap"]) == (2, 0)


def test_compare_and_report(command, no_children):
    status, out, _ = command("compare maxq --n 10 --method lmbm --method bfgs --plot gap.png")
    assert [line.split()[0] for line in out.splitlines()[2:]] == [
        "lmbm",
        "bfgs",
        "scipy",
        "scipy-tight",
    ]
    assert status == 0
    assert Path("gap.png").exists()
    command("sweep maxq --n 10 --out runs.jsonl")
    assert "Summary" in command("report runs.jsonl")[1]


@pytest.mark.parametrize("action", ["solve", "compare"])
def test_an_objective_that_raises(action, command):
    status, out, errors = command(f"{action} mine.py:troubled --p 2")
    assert status == 1
    assert "no good" in out + errors


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve rosenbrok-p", "did you mean 'rosenbrock-p'"),
        ("solve rosenbrock-p --method lbfgs", "did you mean 'l-bfgs-b-ns'"),
        ("solve rosenbrock-p --p 0", "p must"),
        ("solve rosenbrock-p --p nan", "p must"),
        ("solve rosenbrock-p --n 1", "n must"),
        ("solve rosenbrock-p --n 2.5", "--n"),
        ("solve rosenbrock-p --n 1e15", "GiB"),
        ("solve rosenbrock-p --method bfgs --maxcor 5", "maxcor"),
        ("solve mine.py:kinkd --n 2", "did you mean 'kinked'"),
        ("solve mine.py:kinked", "needs a start"),
        ("solve absent.py:f", "absent.py"),
        ("compare rosenbrock-p --plot absent/gap.png", "cannot write"),
        ("compare rosenbrock-p --plot gap.txt", ".png"),
        ("sweep rosenbrock-p --p 1 -1 --out runs.jsonl", "p must"),
        ("sweep rosenbrock-p --n 10 1 --out runs.jsonl", "n must"),
        ("sweep rosenbrock-p --method scipy sr1 --out runs.jsonl", "no bounds"),
        ("sweep rosenbrock-p --jobs 0 --out runs.jsonl", "jobs"),
        ("sweep rosenbrock-p --out absent/runs.jsonl", "cannot write"),
        ("sweep rosenbrock-p --out .", "cannot write"),
        ("sweep rosenbrock-p", "--out"),
        ("sweep --out runs.jsonl", "name a problem"),
        ("sweep maxq --option checkpoint=run.npz --out runs.jsonl", "checkpoint is for one run"),
        ("compare maxq --option checkpoint=run.npz", "checkpoint is for one run"),
        ("solve maxq --checkpoint absent/run.npz", "cannot be written"),
        ("solve maxq --checkpoint mine.py", "not a checkpoint"),
        ("solve maxq --checkpoint run --save-x ./run", "is the checkpoint"),
        ("sweep mgh-beale --n 3 --out runs.jsonl", "n must be 2"),
        pytest.param(f"solve maxq --option eps={'[' * 99}{']' * 99}", "too deep", id="deep"),
        pytest.param(f"solve maxq --option eps={'[' * 9999}", "eps", id="deeper"),
        ("report absent.jsonl", "absent.jsonl"),
        ("report mine.py", "not an nsbfgs results file"),
        ("slove", "invalid choice"),
        ("solve maxq --seed 0-9", "only sweep takes ranges"),
        ("compare rosenbrock-p --p 1,1.5", "Only sweep takes lists"),
        ("sweep rosenbrock-p --p 1-2 --out runs.jsonl", "ranges, of whole numbers"),
        ("sweep maxq --seed 9-0 --out runs.jsonl", "lower end"),
        ("sweep maxq --seed 0..9 --out runs.jsonl", "--seed 0-9"),
        ("sweep maxq --seed 0-99999999999 --out runs.jsonl", "at most 1,000,000"),
        ("sweep maxq --n 10,000 --out runs.jsonl", "a comma separates values"),
        ("solve mine.PY", "name the problem's function"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(line, words, command, folder):
    status, out, errors = command(line)
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert words in errors
    assert [path.name for path in folder.iterdir() if path.is_file()] == ["mine.py"]


def test_a_missing_extra_is_named_with_its_install_command(command, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "pip install '.[experiments]'" in command("compare norm")[2]


def test_the_version_is_that_of_the_build(command):
    meson = (Path(__file__).parents[2] / "meson.build").read_text()
    assert f"version: '{nsbfgs.__version__}'" in meson
    assert command("--version")[1].strip() == nsbfgs.__version__


@pytest.mark.parametrize(
    ("action", "error", "expected"),
    [
        ("solve", "KeyboardInterrupt", 130),
        ("compare", "KeyboardInterrupt", 130),
        ("solve", "SystemExit(0)", 1),
        ("compare", "SystemExit(0)", 1),
    ],
)
def test_the_best_f_is_shown_when_a_run_is_cut_off(action, error, expected, command):
    Path("cut.py").write_text(f"def f(x):\n if x.any(): raise {error}\n return 123.0, x + 1")
    status, out, _ = command(f"{action} cut.py:f --n 2")
    assert status == expected
    assert " 123 " in out


def test_solve_saves_the_point(command):
    command("solve mine.py:kinked --n 3 --save-x x.txt")
    assert list(map(float, Path("x.txt").read_text().split())) == pytest.approx([1, 1, 1])


def test_a_failed_run_is_explained_and_never_counts_as_solved(command, no_children):
    Path("late.py").write_text("def f(x):\n if x.any(): raise OSError('late')\n return 1.0, x + 1")
    assert (
        "OSError: late" in command("sweep late.py:f --n 2 --method bfgs lmbm --out runs.jsonl")[2]
    )
    lines = command("report runs.jsonl")[1].splitlines()
    assert "bfgs: OSError: late (late.py, line 2)" in lines
    assert lines[-2].split()[:5] == ["lmbm", "1", "0", "0", "1"]


def test_lists_and_ranges(command, no_children):
    command("sweep rosenbrock-p --n 2 --p 1,1.5 --p 2 --seed 0-2,7 9 --maxfun 1 --out runs.jsonl")
    runs = {(each["p"], each["seed"]) for each in nsbfgs.experiments.read_results("runs.jsonl")}
    assert runs == {(p, seed) for p in (1, 1.5, 2) for seed in (0, 1, 2, 7, 9)}


@pytest.mark.parametrize("action", ["solve", "compare", "sweep", "report"])
def test_help_gives_each_flag_a_default_and_an_example_that_parses(action, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    text = command(f"{action} --help")[1]
    flags = re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)
    examples = re.findall(r"\(default: .+; example: (.+)\)", text)
    assert [each.split()[0] for each in examples] == flags != []
    whole = re.search(r"^  nsbfgs (.*)", text, re.MULTILINE)[1]
    for example in examples:
        assert make_parser().parse_args(shlex.split(f"{whole} {example}")).command == action


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_problem_file_as_windows_saves_it(encoding, command):
    Path("Mine2.PY").write_bytes("# é\r\nx0 = [1]\r\nf = lambda x: 7 + x @ x\r\n".encode(encoding))
    assert json.loads(command("solve Mine2.PY:f --json")[1])["fun"] == pytest.approx(7)
    assert "is a Python file" in command("solve maxq --save-x Mine2.PY")[2]


def test_a_module_in_utf16_is_explained(command):
    Path("wide.py").write_text("f = lambda x: x @ x", encoding="utf-16")
    assert "UTF-16" in command("solve wide:f --n 2")[2]


def test_a_problem_file_may_have_types_that_are_only_for_checking(command):
    Path("typed.py").write_text(f"def f(x: {UNDEFINED_TYPE}):\n    return x @ x, 2 * x\n")
    assert command("solve typed.py:f --n 2")[0] == 0


def test_a_resumed_solve_shows_its_time(command):
    command("solve maxq --n 30 --checkpoint run.npz --maxfun 50")
    header, row = command("solve maxq --n 30 --checkpoint run.npz --maxfun 60")[1].splitlines()[1:3]
    assert float(row.split()[header.split().index("seconds")]) > 0

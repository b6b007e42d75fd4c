import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nsbfgs.experiments import solve

FAILING = """
import numpy as np
def late(x):
    if x.any():
        return np.linalg.inv(np.zeros((2, 2)))
    return 5.0
def nan(x):
    return np.nan
def builder(n=2):
    return {}["key"]
"""


def test_a_resumed_solve_reports_the_whole_run(command):
    line = "solve maxq --n 30 --checkpoint run.npz --json --maxfun"
    first, second, third = (json.loads(command(f"{line} {calls}")[1]) for calls in (50, 120, 120))
    assert [each["nfev"] for each in (first, second, third)] == [50, 120, 120]
    assert third["fun"] == second["fun"] < first["fun"]
    assert third["history"] == [[120, second["fun"]]]
    assert (second["options"], second["objective_seconds"]) == ({"maxfun": 120}, None)


@pytest.mark.parametrize("other", ["mine.py:kinked --n 4", "mine.py:process --n 3"])
def test_the_checkpoint_of_another_problem_is_bad_input(other, command):
    solve("mine.py:kinked", 3, options={"checkpoint": Path("run.npz"), "maxfun": 2})
    kept = Path("run.npz").read_bytes()
    status, _, errors = command(f"solve {other} --checkpoint run.npz")
    assert (status, "checkpoint run.npz is of another" in errors) == (2, True)
    assert Path("run.npz").read_bytes() == kept


def test_a_failed_run_keeps_the_saved_point(command):
    Path("bad.py").write_text(FAILING)
    Path("x.txt").write_text("7\n8\n")
    assert command("solve bad.py:nan --n 2 --save-x x.txt")[0] == 1
    assert not Path("x.unfinished.txt").exists()
    status, _, errors = command("solve bad.py:late --n 2 --save-x x.txt")
    assert (status, "x.unfinished.txt" in errors) == (1, True)
    assert [np.loadtxt(name).tolist() for name in ("x.txt", "x.unfinished.txt")] == [[7, 8], [0, 0]]
    assert command("solve mine.py:kinked --n 2 --save-x x.txt")[0] == 0
    assert np.loadtxt("x.txt") == pytest.approx([1, 1])


@pytest.mark.parametrize("target", ["mine.py", "link", "other.py", "runs.jsonl", "run.npz"])
def test_a_point_does_not_replace_what_cannot_be_made_again(target, command):
    os.link("mine.py", "link")
    Path("other.py").write_text("pass")
    record = solve("maxq", 2, options={"checkpoint": "run.npz", "maxfun": 2})
    Path("runs.jsonl").write_text(json.dumps(record))
    kept = Path(target).read_bytes()
    assert command(f"solve mine.py:kinked --n 2 --save-x {target}")[0] == 2
    assert Path(target).read_bytes() == kept


@pytest.mark.parametrize(
    ("line", "expected", "place"),
    [
        ("solve bad.py:late --n 2", 1, "(bad.py, line 5)"),
        ("solve bad.py:late --n 2 --option workers=2", 1, "(bad.py, line 5)"),
        ("compare bad.py:late --n 2", 1, "(bad.py, line 5)"),
        ("sweep bad.py:builder --out runs.jsonl", 2, "KeyError: 'key' (bad.py, line 10)"),
        ("solve imports.py:f --n 2", 2, "(imports.py, line 2)"),
        ("solve limit.py:f --n 2", 2, "(limit.py, line 2)"),
    ],
)
def test_an_error_names_the_users_line(line, expected, place, command):
    Path("bad.py").write_text(FAILING)
    Path("imports.py").write_text("\nimport absent")
    Path("limit.py").write_text("f = sum\nconstraints = {'type': 'eq', 'fun': lambda x: x[5]}")
    status, out, errors = command(line)
    assert status == expected
    assert place in out + errors


def test_a_comparison_with_no_finite_value_fails(command):
    Path("bad.py").write_text(FAILING)
    assert command("compare bad.py:nan --n 2 --maxfun 5")[0] == 1


def test_an_argument_named_p_is_the_point_unless_p_is_given():
    Path("named.py").write_text(
        "from nsbfgs.problems import Problem\n"
        "def f(p): return (p - 2) @ (p - 2) + 3, 2 * (p - 2)\n"
        "def build(p): return Problem(lambda x: (x @ x + p, 2 * x), [1.0])"
    )
    assert solve("named.py:f", n=2)["fun"] == pytest.approx(3)
    assert solve("named.py:build", p=7)["fun"] == pytest.approx(7)


@pytest.mark.parametrize(("floor", "status", "reason"), [(-9, 0, "stalled"), (9, 1, "infeasible")])
def test_a_file_may_define_constraints(floor, status, reason, command):
    Path("limited.py").write_text(
        "from scipy.optimize import LinearConstraint as Row\n"
        f"constraints = [Row([1, 1], ub=-2), Row([1, 1], lb={floor})]\n"
        "x0, optimum, f = [0, 0], 2, lambda x: (x @ x, 2 * x)"
    )
    code, out, _ = command("solve limited.py:f --json")
    record = json.loads(out)
    assert (code, record["reason"], record["feasible"]) == (status, reason, not status)
    assert record["gap"] == (None if status else pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_workers_change_no_figure(start):
    Path("local.py").write_text(
        "from nsbfgs.problems import Problem\n"
        "def build(n=4): return Problem(lambda x: abs(x - 1).sum(), [0.3] * n, jac=None)"
    )
    code = (
        f"import multiprocessing, nsbfgs.cli; multiprocessing.set_start_method({start!r}); "
        "nsbfgs.cli.main('solve local.py:build --maxfun 30 --option workers=2 --json'.split())"
    )
    shared = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    alone = solve("local.py:build", options={"maxfun": 30})
    assert (shared["nfev"], shared["history"]) == (30, alone["history"])


def test_a_dead_worker_fails_the_solve(command):
    Path("dies.py").write_text("import os\nf = lambda x: os._exit(1) if x.any() else 1.0")
    status, out, _ = command("solve dies.py:f --n 2 --option workers=2")
    assert (status, "BrokenProcessPool" in out) == (1, True)


def test_a_worker_ends_with_a_parent_that_is_killed(wait_for_end):
    Path("kills.py").write_text(
        "import os, pathlib, time\n"
        "def f(x):\n"
        "    if x[0]:\n"
        "        pathlib.Path('pid').write_text(str(os.getpid()))\n"
        "        os.kill(PARENT, 9)\n"
        "    return 1.0\n"
        "PARENT = int(os.environ.setdefault('PARENT', str(os.getpid())))"
    )
    line = "-m nsbfgs solve kills.py:f --n 2 --option workers=2"
    assert subprocess.call([sys.executable, *line.split()]) == (-9 if os.name == "posix" else 9)
    wait_for_end(Path("pid").read_text())


@pytest.mark.parametrize("action", ["solve", "compare"])
def test_a_terminal_shows_progress_during_a_call(action, command, monkeypatch, wait_until):
    shown = bytearray()
    screen, terminal = pytest.importorskip("pty").openpty()
    os.set_blocking(screen, False)

    def is_shown(text):
        with contextlib.suppress(OSError):  # nothing new, or the terminal is closed
            shown.extend(os.read(screen, 9999))
        return text in shown

    def fun(x):
        if x.any():
            wait_until(lambda: is_shown(b"  1 calls  best f 2  auto: l-bfgs-b-ns"))
        return abs(x - 1).sum(), np.sign(x - 1)

    monkeypatch.setitem(sys.modules, "watched", module := type(sys)("watched"))
    module.fun = fun
    line = f"{action} watched:fun --n 2 --maxfun 2"
    with open(terminal, "w") as stream, contextlib.redirect_stderr(stream):
        assert command(line)[0] == 0
        wait_until(lambda: is_shown(b"") and shown.endswith(b"\r" + 79 * b" " + b"\r"))
    assert shown.startswith(b"\r0:00:0")
    _, out, errors = command(line)
    os.close(screen)
    assert ("\r" in out, errors) == (False, "")


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_sigterm_saves_the_checkpoint_and_the_run_resumes_exactly(command):
    Path("term.py").write_text(
        "import itertools, os, signal\n"
        "calls = itertools.count()\n"
        "def f(x):\n"
        "    if next(calls) == 40 and not os.path.exists('run.npz'):\n"
        "        signal.raise_signal(signal.SIGTERM)\n"
        "    return abs(x - [1, 2.5]).sum() + x @ x / 9\n"
    )
    line = "solve term.py:f --n 2 --json --checkpoint"
    assert command(f"{line} run.npz")[0] == 143
    resumed, whole = (json.loads(command(f"{line} {name}")[1]) for name in ("run.npz", "new.npz"))
    assert (resumed["fun"], resumed["nfev"]) == (whole["fun"], whole["nfev"])

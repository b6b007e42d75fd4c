import json
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent import futures
from pathlib import Path

import pandas
import pytest

from nsbfgs.experiments import ResultsFileError, read_results, solve, sweep

GRID = {"n": [4, 6], "p": [1, 2], "maxcor": [3, 5], "method": ["l-bfgs-b-ns", "scipy", "bfgs"]}


def numbers(records):
    """Everything but the times, in a fixed order."""
    times = dict.fromkeys(("seconds", "objective_seconds", "history_seconds"))
    return sorted(json.dumps(record | times) for record in records)


def test_a_grid_gives_strict_json_that_pandas_reads_and_is_not_run_twice(request):
    summary = sweep("rosenbrock-p", out="runs.jsonl", jobs=2, **GRID)
    assert (summary.total, summary.ran, summary.failed) == (20, 20, 0)  # bfgs has no maxcor
    frame = pandas.read_json("runs.jsonl", lines=True)
    assert (frame[frame.method == "l-bfgs-b-ns"].gap < 1e-6).all()
    assert frame.history.map(len).between(1, 100).all()

    request.getfixturevalue("no_children")
    again = sweep("rosenbrock-p", out="runs.jsonl", **GRID | {"p": [2.0, 1.0, 1.5], "n": [4.0, 6]})
    assert (again.present, again.ran, len(read_results("runs.jsonl"))) == (20, 10, 30)


@pytest.mark.parametrize("pool", [futures.ThreadPoolExecutor, futures.ProcessPoolExecutor])
def test_the_numbers_do_not_depend_on_the_executor(pool):
    with pool(2) as executor:
        sweep("rosenbrock-p", out="runs.jsonl", n=20, seed=[0, 1, 2], executor=executor)
    alone = [solve("rosenbrock-p", 20, seed=seed) for seed in range(3)]
    assert numbers(read_results("runs.jsonl")) == numbers(alone)


def test_workers_have_one_blas_thread_and_may_print(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    sweep(["mine.py:blas_threads", "mine:kinked"], out="runs.jsonl", n=2)
    assert [record["fun"] for record in read_results("runs.jsonl")] == pytest.approx(
        [1, 0], abs=1e-8
    )


def test_runs_that_raise_crash_hang_or_overrun_are_recorded_and_the_rest_go_on(monkeypatch):
    monkeypatch.setattr("nsbfgs.experiments._worker._GRACE", 2)
    grid = {"p": [2, 3, 4, 5, 6], "options": {"maxtime": 0.2}}
    with pytest.warns(UserWarning, match="failed"):
        summary = sweep("mine.py:troubled", out="runs.jsonl", jobs=2, **grid)
    records = {record["p"]: record for record in read_results("runs.jsonl")}
    reasons = {p: record["reason"] for p, record in records.items()}
    assert reasons == {2: "error", 3: "crashed", 4: "timeout", 5: "maxtime", 6: "not-finite"}
    assert "no good" in records[2]["message"]
    assert (summary.failed, records[6]["fun"]) == (4, None)


@pytest.mark.parametrize("blow", ["Ctrl-C", "kill"])
def test_the_same_command_resumes(blow, command, wait_until, no_children):
    if blow == "Ctrl-C" and os.name != "posix":
        pytest.skip("Windows cannot send Ctrl-C to a single process")
    # A job in the background begins with Ctrl-C ignored.
    code = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import nsbfgs.__main__"
    line = "sweep mine.py:gated --seed 0 1 2 3 4 --out runs.jsonl"
    process = subprocess.Popen([sys.executable, "-c", code, *line.split()])
    try:
        wait_until(lambda: Path("waiting").exists() and len(read_results("runs.jsonl")) == 3)
        before = Path("runs.jsonl").read_bytes()
        with pytest.raises(ResultsFileError, match="another sweep"):
            sweep("norm", out="runs.jsonl")
        if blow == "Ctrl-C":
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130
    finally:
        process.kill()
        process.wait()
    assert Path("runs.jsonl").read_bytes() == before

    Path("open").touch()
    assert "2 runs added" in command(line)[1]
    assert [record["seed"] for record in read_results("runs.jsonl")] == [0, 1, 2, 3, 4]


def test_a_timeout_spares_the_import_and_ends_what_the_objective_started(monkeypatch, wait_for_end):
    monkeypatch.setattr("nsbfgs.experiments._worker._GRACE", 1)
    slow = f"\ntime.sleep(1.2 * (os.getpid() != {os.getpid()}))"
    Path("mine.py").write_text(Path("mine.py").read_text() + slow)
    with pytest.warns(UserWarning, match="overran maxtime=0,"):
        sweep("mine.py:simulated", out="runs.jsonl", options={"maxtime": 0})
    wait_for_end(Path("pid").read_text())  # which is there only if the import was waited for


def test_a_child_that_is_left_idle_ends(monkeypatch, wait_for_end):
    monkeypatch.setattr("nsbfgs.experiments._worker._IDLE_LIFE", 0)
    monkeypatch.setattr("nsbfgs.experiments._sweep.stop_children", lambda owner: None)
    sweep("mine.py:process", n=2, out="runs.jsonl")
    wait_for_end(read_results("runs.jsonl")[0]["fun"])


def test_more_files_are_open_than_select_takes():
    resource = pytest.importorskip("resource")
    if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < 1200:
        pytest.skip("so many files may not be open")
    files = [os.open(os.devnull, os.O_RDONLY) for _ in range(1030)]
    try:
        assert sweep("norm", out="runs.jsonl").failed == 0
    finally:
        for file in files:
            os.close(file)


def test_failures_are_told_of_until_they_are_run_again(command, no_children):
    Path("data.py").write_text("def f(x):\n open('data').close()\n return x @ x, 2 * x")
    line = "sweep data.py:f --n 2 3 --out runs.jsonl"
    assert command(line)[0] == 1
    Path("data").touch()
    status, out, errors = command(line)
    assert (status, "2 were there already, of which 2 failed" in out) == (1, True)
    assert "--retry-failed" in errors
    for added in 2, 0:
        status, out, _ = command(f"{line} --retry-failed")
        assert (status, f"{added} runs added" in out) == (0, True)
    assert command("report runs.jsonl")[1].splitlines()[-2].split()[1:5] == ["2", "0", "0", "0"]


def test_n_is_left_out_where_the_size_is_fixed(no_children):
    Path("fixed.py").write_text("x0 = [1.0] * 3\nf = lambda x: (x @ x, 2 * x)")
    sweep(["maxq", "mgh-beale", "fixed.py:f"], n=[4, 5], out="runs.jsonl", options={"maxfun": 2})
    assert [each["n"] for each in read_results("runs.jsonl")] == [4, 5, 2, 3]


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"n": range(2, 2002), "seed": range(1000)}, "2,000,000 runs"),
        ({"seed": range(10**12)}, "seed must have"),
    ],
)
def test_a_grid_that_is_too_large_is_refused(axes, words):
    with pytest.raises(ValueError, match=words):
        sweep("maxq", out="runs.jsonl", **axes)
    assert not Path("runs.jsonl").exists()


class Instant(futures.Executor):
    """Answers each cell at once, so that only the sweep's own memory is measured."""

    def submit(self, function, cell, *rest):
        future = futures.Future()
        future.set_result(cell.failure("stalled", "x" * 2000) | {"fun": 0.0})
        return future


def test_memory_in_flight_does_not_grow_with_the_grid():
    def peak(sizes):
        tracemalloc.start()
        sweep(
            "norm", out=f"{sizes}.jsonl", n=range(2, 2 + sizes), seed=range(100), executor=Instant()
        )
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(100) < 1.1 * peak(10)


def test_a_failure_of_the_executor_is_not_blamed_on_the_cell():
    class Broken(futures.Executor):
        def submit(self, *arguments):
            future = futures.Future()
            future.set_exception(futures.BrokenExecutor())
            return future

    with pytest.raises(futures.BrokenExecutor):
        sweep("norm", out="runs.jsonl", executor=Broken())
    assert read_results("runs.jsonl") == []


def test_the_thesis_preset():
    summary = sweep(preset="thesis", n=10, p=2, out="runs.jsonl", executor=Instant())
    runs = {(each["method"], each["options"]["maxcor"]) for each in read_results("runs.jsonl")}
    assert summary.total == len(runs) == 9

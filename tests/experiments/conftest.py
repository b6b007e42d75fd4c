import textwrap
import time
from concurrent import futures

import psutil
import pytest

from nsbfgs.cli import main

OBJECTIVES = """
    import os, signal, subprocess, sys, time
    import numpy as np
    from nsbfgs.problems import Problem

    def kinked(x):
        print("what an objective prints must not reach a record")
        return abs(x - 1).sum(), np.sign(x - 1)

    def value_only(x):
        return abs(x - 1).sum()

    def troubled(n=2, p=1):
        def fun(x):
            if p == 2:
                raise ArithmeticError("no good")
            if p == 3:
                os.kill(os.getpid(), signal.SIGSEGV)
            time.sleep({4: 3600, 5: 0.1}.get(p, 0))
            return (np.nan if p == 6 else abs(x - 1).sum()), np.sign(x - 1)
        return Problem(fun, np.full(n, 0.3), optimum=0)

    def gated(n=2, seed=0):
        '''Runs from seed 3 on say that they have begun, and wait until the file "open" exists.'''
        def fun(x):
            while seed >= 3 and not os.path.exists("open"):
                open("waiting", "w").close()
                time.sleep(0.02)
            return x @ x, 2 * x
        return Problem(fun, np.full(n, 1.0 + seed), optimum=0)

    def simulated(n=2):
        '''Waits for a program that never ends, whose process is noted in the file "pid".'''
        def fun(x):
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            with open("pid.new", "w") as file:
                file.write(str(program.pid))
            os.replace("pid.new", "pid")
            program.wait()
        return Problem(fun, np.zeros(n))

    def process(x):
        return float(os.getpid()), 0 * x

    def blas_threads(x):
        return float(os.environ.get("OPENBLAS_NUM_THREADS", "nan")), 0 * x
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Each test works in a folder of its own, which holds the objectives as mine.py."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(textwrap.dedent(OBJECTIVES))
    return tmp_path


class InProcess(futures.Executor):
    def submit(self, function, cell, *rest):
        future = futures.Future()
        future.set_result(cell.run(lambda: None))
        return future


@pytest.fixture
def no_children(monkeypatch):
    """A local sweep runs its cells in this process, which saves starting another."""
    monkeypatch.setattr(futures, "ThreadPoolExecutor", lambda jobs: InProcess())


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait


@pytest.fixture
def wait_for_end(wait_until):
    def has_ended(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return lambda pid: wait_until(lambda: has_ended(pid))


@pytest.fixture
def command(capsys):
    """Runs a command line, and returns its status and what it printed."""

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run

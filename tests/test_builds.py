"""Threads, forks, the two builds of the kernels, and memory."""

import os
import subprocess
import sys
import textwrap
import tracemalloc
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nsbfgs
from nsbfgs._native import core, usable_threads
from nsbfgs.problems import get


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    ("method", "p"), [("l-bfgs-b-ns", 1), ("l-bfgs-b-ns", 2), ("lmbm", 1), ("momentum", 1)]
)
def test_results_have_the_same_bits_for_any_number_of_threads(method, p, monkeypatch):
    monkeypatch.setattr("nsbfgs._native._VARIABLES_PER_THREAD", 1000)
    problem = get("rosenbrock-p", 170_001, p, seed=0)
    one, *others = (
        nsbfgs.minimize(
            problem.fun,
            problem.x0,
            method=method,
            jac=True,
            bounds=problem.bounds,
            options={"threads": threads, "maxiter": 20},
        )
        for threads in (1, 2, 3)
    )
    for other in others:
        assert_array_equal(other.x, one.x)


def test_a_build_without_avx2_imports_on_a_processor_that_has_it():
    code = """
        import sys
        for name in "_core", "_double_pairs", "_single_pairs":
            sys.modules[f"nsbfgs.{name}_avx2"] = None
        import nsbfgs
        print(nsbfgs._native.core.__name__)
    """
    assert python(code) == ["nsbfgs._core"]


def test_pytorch_is_an_extra_that_names_its_install_command():
    code = """
        import sys
        sys.modules["torch"] = None
        import nsbfgs
        try:
            import nsbfgs.torch
        except ImportError as error:
            print(error)
    """
    assert python(code)[-3:] == ["pip", "install", "torch"]


def test_small_problems_get_one_thread():
    assert (usable_threads(8, 10_000), usable_threads(2, 10**6)) == (1, 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs a fork")
def test_a_forked_child_of_a_threaded_run_finishes():
    code = """
        import multiprocessing, nsbfgs
        problem = nsbfgs.problems.get("chained-lq", 600_000)
        def solve(_=None):
            solver = nsbfgs.LBFGSBNS(threads=2, maxiter=4)
            return solver.minimize(problem.fun, problem.x0, jac=True).fun
        print(solve())
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map_async(solve, [0]).get(200)[0])
    """
    parent, child = python(code)
    assert parent == child


def test_portable_and_vector_builds_agree():
    code = """
        import nsbfgs
        problem = nsbfgs.problems.get("rosenbrock-p", 2000, 2)
        solver = nsbfgs.LBFGSBNS(maxiter=8)
        result = solver.minimize(problem.fun, problem.x0, jac=True, bounds=problem.bounds)
        print(nsbfgs._native.core.__file__, result.fun)
    """
    (portable, f), (chosen, same_f) = (
        python(code, NSBFGS_PORTABLE="1"),
        python(code, NSBFGS_PORTABLE=""),
    )
    assert "_core_avx2" not in portable
    assert ("_core_avx2" in chosen) == bool(core.supports_avx2() and find_spec("nsbfgs._core_avx2"))
    assert float(f) == pytest.approx(float(same_f), rel=1e-9)


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's process table")
def test_ten_thousand_solves_do_not_grow_the_process():
    code = """
        import numpy as np, nsbfgs
        solvers = [kind(maxfun=12) for kind in (nsbfgs.LBFGSBNS, nsbfgs.BFGS, nsbfgs.LMBM)]
        def pages_after(count):
            for index in range(count):
                solvers[index % 3].minimize(
                    lambda x: (abs(x).sum(), np.sign(x)), [1.0, 2, 3], jac=True, bounds=[(-1, 9)]
                )
            return int(open("/proc/self/statm").read().split()[1])
        print(pages_after(1500), pages_after(10_000))
    """
    before, after = map(int, python(code))
    assert after - before < 64


def test_an_iteration_allocates_no_copy_of_the_pairs():
    n, problem = 50_000, get("rosenbrock-p", 50_000, seed=0)
    run = nsbfgs.LBFGSBNS(maxcor=20).start(problem.x0, bounds=problem.bounds)
    tracemalloc.start()
    for step in range(70):
        if step == 40:
            tracemalloc.reset_peak()
            held = tracemalloc.get_traced_memory()[0]
        run.tell(*problem.fun(run.ask()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - held < 12 * 8 * n


def test_the_extension_refuses_arrays_of_the_wrong_shape():
    with pytest.raises(ValueError, match="dimension"):
        core.dot_vectors(np.ones(3), np.ones(2))


def test_a_source_folder_without_the_extension_explains_itself(tmp_path):
    (tmp_path / "nsbfgs").mkdir()
    (tmp_path / "nsbfgs" / "_native.py").write_text(Path(nsbfgs._native.__file__).read_text())
    command = [sys.executable, "-S", "-c", "import nsbfgs._native"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "hides the installed package" in done.stderr

"""A run that is cut short resumes from its file, and a file that does not fit is left alone."""

import errno
import itertools
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nsbfgs
from nsbfgs import Reason, minimize
from nsbfgs.matrices.limited import LimitedMatrix
from nsbfgs.methods import METHODS
from nsbfgs.problems import get

from support import Spy, absolute_fit, planted_fit, quadratic, taxicab, valley

DATA = Path(__file__).parents[1] / "data"
START = [-1.2, 1.0, 0.3]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def solve(fun, path, method=None, x0=START, **options):
    return minimize(fun, x0, (), method, True, options={"checkpoint": path} | options)


def failing_at(call, fun, error=KeyboardInterrupt):
    spy = Spy(fun)

    def interrupted(x):
        if len(spy.xs) == call:
            raise error
        return spy(x)

    return interrupted


def in_jobs(fun, calls, **arguments):
    """The result, and the points of the whole run, less the two by which each job checks f."""
    points = []
    while True:
        spy = Spy(fun)
        try:
            result = minimize(failing_at(calls, spy), **arguments)
        except KeyboardInterrupt:
            result = None
        points += spy.xs[2 * bool(points) :]
        if result is not None:
            return result, points


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jac", [True, None])
def test_a_run_in_short_jobs_repeats_an_unbroken_one_call_for_call(method, jac, path):
    problem = get("chained-cb3-1", 4, seed=0)
    spy, options = Spy(problem.fun if jac else problem.value), {"maxfun": 900, "history": True}
    arguments = {"x0": problem.x0, "method": method, "jac": jac}
    whole = minimize(spy, **arguments, options=options)
    result, points = in_jobs(spy.fun, 37, **arguments, options=options | {"checkpoint": path})
    assert_array_equal(points, spy.xs)
    assert_array_equal(result.history.fun, whole.history.fun)
    for name in "fun", "nit", "nfev", "njev", "message", "stages":
        assert result[name] == whole[name]


@pytest.mark.parametrize(("n", "maxfun", "calls"), [(300, 500, 70), (30_000, 250, 90)])
def test_so_does_auto_through_its_stages_and_with_its_cut(n, maxfun, calls, path):
    fun, arguments = planted_fit(n)[0], {"x0": np.zeros(n), "jac": True, "bounds": [(-1, 1)]}
    whole = minimize(fun, **arguments, options={"maxfun": maxfun})
    result, _ = in_jobs(fun, calls, **arguments, options={"maxfun": maxfun, "checkpoint": path})
    assert_array_equal(result.x, whole.x)
    assert "momentum" in result.method
    assert result.stages == whole.stages
    assert_array_equal(result.cut.calls, whole.cut.calls)
    assert result.cut.lower_bound == whole.cut.lower_bound


def test_workers_take_up_a_gradient_by_differences_where_it_was_left(path):
    value, x0 = get("chained-lq", 9).value, np.arange(9.0)
    whole = minimize(value, x0, options={"maxfun": 200})
    for maxfun in 24, 57, 200:
        result = minimize(value, x0, options={"maxfun": maxfun, "checkpoint": path, "workers": map})
    assert_array_equal(result.x, whole.x)


def test_an_interrupt_inside_the_method_loses_nothing(path, monkeypatch):
    whole, count = minimize(valley, START, jac=True), itertools.count()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        step = LimitedMatrix.unit_step

        def torn(*arguments):
            taken = step(*arguments)
            if next(count) == 9:
                raise KeyboardInterrupt
            return taken

        patch.setattr(LimitedMatrix, "unit_step", torn)
        solve(valley, path)
    assert_array_equal(solve(valley, path).x, whole.x)


@pytest.mark.parametrize("method", ["l-bfgs-b-ns", "bfgs"])
def test_the_matrix_is_kept_though_the_options_change(method, path):
    before, spy = solve(valley, path, method, maxiter=12, history=True), Spy(valley)
    after = solve(spy, path, method, history=True, ftol=1e-12)
    assert_allclose(spy.xs[3], before.x - before.hess_inv @ before.jac)
    assert_array_equal(after.history.nit, np.arange(1, after.nit + 1))


def test_momentum_keeps_its_step(path):
    fun, minimizer = planted_fit(200)
    arguments = {"method": "momentum", "x0": np.zeros(200)}
    before, spy = solve(fun, path, maxfun=1200, **arguments), Spy(fun)
    after = solve(spy, path, maxfun=2400, **arguments)
    least = fun(minimizer)[0]
    assert after.fun < before.fun < least * (1 + 1e-4)
    assert max(spy.fs[2:]) < least * 1.01  # a fresh opening would go far higher


def test_a_kill_loses_at_most_a_call(path, tmp_path):
    def copy_at_ten(intermediate_result):
        if intermediate_result.nit == 10:
            shutil.copy(path, tmp_path / "killed")
            raise StopIteration

    options = {"checkpoint": path, "checkpoint_seconds": 0}
    stopped = minimize(valley, START, jac=True, callback=copy_at_ten, options=options)
    resumed = solve(valley, tmp_path / "killed", maxfun=stopped.nfev)
    assert (resumed.nit, resumed.fun, resumed.reason) == (10, stopped.fun, Reason.MAXFUN)


def test_a_finished_run_costs_two_calls_that_are_not_counted(path):
    spy = Spy(taxicab([1, 2, 3]))
    first, again = solve(spy.fun, path), solve(spy, path)
    assert len(spy.xs) == 2
    assert (again.reason, again.fun, again.nfev) == (Reason.CERTIFIED, first.fun, first.nfev)
    assert_array_equal(again.certificate.points, first.certificate.points)
    assert_array_equal(again.hess_inv.todense(), first.hess_inv.todense())


def test_with_differences(path):
    options = {"checkpoint": path}
    minimize(lambda x: valley(x)[0], START, options=options | {"maxfun": 50})
    assert_allclose(minimize(lambda x: valley(x)[0], START, options=options).x, 1, atol=1e-3)


def test_a_random_objective_is_not_taken_for_another(path):
    random = np.random.default_rng(0)

    def fun(x):
        return valley(x)[0] + 1e-3 * random.normal(), valley(x)[1]

    solve(fun, path, maxfun=10)
    assert solve(fun, path).nfev > 10


def from_the_future(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"format": 4})
    np.savez(path, **arrays)


def flipped(path):
    data = bytearray(path.read_bytes())
    data[data.index(np.float64(START[0]).tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), {}, "damaged"),
        (lambda path: path.write_bytes(b""), {}, "damaged"),
        (flipped, {}, "damaged"),
        (lambda path: np.savez(path, x=np.ones(3)), {}, "not a checkpoint"),
        (from_the_future, {}, "format 4"),
        (None, {"x0": [0.0, 0, 0]}, "another problem"),
        (None, {"method": "bfgs"}, "method"),
        (None, {"method": "lmbm"}, "method"),
        (None, {"fun": quadratic([1, 2, 3])}, "another objective"),
        (None, {"fun": quadratic([1, 2, 3]), "maxfun": 10}, "another objective"),
        (None, {"fun": quadratic([1, 2, 3]), "ftarget": 1e9}, "another objective"),
        (None, {"fun": lambda x: (valley(x)[0], 2 * valley(x)[1])}, "gradient has changed"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_kept(change, arguments, words, path):
    solve(valley, path, maxfun=10)
    if change:
        change(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint.*{words}") as caught:
        solve(**{"fun": valley, "path": path} | arguments)
    assert not hasattr(caught.value, "result") or list(caught.value.result.x) == START
    assert path.read_bytes() == before


def test_a_folder_that_is_missing_is_named_at_once(path):
    with pytest.raises(ValueError, match=r"checkpoint.*cannot be written"):
        solve(failing_at(0, valley, AssertionError), path / "run")


def test_a_full_disk_warns_and_keeps_the_last_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    solve(valley, path, maxfun=10)
    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="No space") as caught:
        assert solve(valley, path, checkpoint_seconds=0).success
    assert (len(caught), path.read_bytes(), list(path.parent.iterdir())) == (1, before, [path])


def test_a_penalty_that_vanishes_at_the_start_and_the_minimum_is_still_noticed(path):
    def lasso(weight):
        return lambda x: (
            (x - 1) @ (x - 1) + weight * abs(x).sum(),
            2 * x - 2 + weight * np.sign(x),
        )

    assert solve(lasso(5), path, x0=np.zeros(3)).fun == 3
    with pytest.raises(ValueError, match="another objective"):
        solve(lasso(1), path, x0=np.zeros(3))


def test_another_machines_rounding_is_no_other_objective(path):
    fun, _ = planted_fit(20)
    solve(fun, path, x0=np.zeros(20), maxfun=700)
    result = solve(lambda x: fun(x * (1 + 2e-16)), path, x0=np.zeros(20))
    assert result.success


def test_the_path_is_fixed_at_the_start_and_the_mode_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solve(valley, "run.npz", maxfun=5)
    os.chmod("run.npz", 0o600)
    mode = os.stat("run.npz").st_mode
    (tmp_path / "case").mkdir()
    solve(lambda x: os.chdir(tmp_path / "case") or valley(x), "run.npz")
    assert (os.listdir(), (tmp_path / "run.npz").stat().st_mode) == ([], mode)


def starts_elsewhere(path):
    """Whether another process is let in."""
    code = "import sys, nsbfgs; nsbfgs.Auto(checkpoint=sys.argv[1]).start([0.0])"
    other = subprocess.run([sys.executable, "-c", code, path], capture_output=True, cwd=path.parent)
    return b"in use by another run" not in other.stderr


def test_a_second_writer_is_refused(path):
    others = []

    def fun(x):
        if not others:
            others.append(starts_elsewhere(path))
            with pytest.raises(ValueError, match="in use by another run"):
                solve(valley, path)
        return valley(x)

    assert solve(fun, path).success
    assert others == [False]


def test_the_lock_outlasts_a_backup_of_its_folder(path, tmp_path_factory):
    run = nsbfgs.Auto(checkpoint=path).start(START)
    backup = tmp_path_factory.mktemp("backup")
    for each in path.parent.iterdir():
        shutil.copyfile(each, backup / each.name)
    assert not starts_elsewhere(path)
    assert not run.done


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs a fork")
def test_a_forked_child_neither_ends_the_lock_nor_prolongs_it(path):
    fork = multiprocessing.get_context("fork")
    run = nsbfgs.Auto(checkpoint=path).start(START)
    brief = fork.Process(target=int)
    brief.start()
    brief.join()
    assert not starts_elsewhere(path)
    has_started = fork.Event()
    lasting = fork.Process(target=lambda: has_started.set() or time.sleep(60), daemon=True)
    lasting.start()
    has_started.wait()
    while not run.done:
        run.tell(*valley(run.ask()))
    assert starts_elsewhere(path)
    lasting.kill()
    lasting.join()


@pytest.mark.parametrize(("first", "second"), [("auto", "l-bfgs-b-ns"), ("L-BFGS-B", "auto")])
def test_a_file_goes_on_under_a_method_that_begins_alike(first, second, path):
    cut_short = solve(valley, path, first, maxfun=15)
    spy = Spy(valley)
    with pytest.warns(UserWarning, match="goes on from its best point"):
        result = solve(spy, path, second)
    assert result.success
    assert result.nfev <= cut_short.nfev + len(spy.xs)
    assert any(np.array_equal(x, cut_short.x) for x in spy.xs[:3])


def test_a_file_with_any_one_byte_spoilt_resumes_or_is_refused_and_kept(path):
    solve(valley, path, maxfun=15)
    whole = path.read_bytes()
    refusals = []
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        spoilt = whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        path.write_bytes(spoilt)
        try:
            assert solve(valley, path).success
        except ValueError as error:
            refusals.append(("is damaged" in str(error), path.read_bytes() == spoilt))
    assert set(refusals) == {(True, True)}


def test_an_entry_that_no_checkpoint_has_is_not_read(path):
    solve(valley, path, maxfun=15)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.npy", b"\x93NUMPY and then no array")
    assert solve(valley, path).success


def test_an_ask_and_tell_run_that_was_left_gives_way(path):
    left = nsbfgs.Auto(checkpoint=path, checkpoint_seconds=0).start(START)
    for _ in range(9):
        left.tell(*valley(left.ask()))
    assert solve(valley, path).success
    kept = path.read_bytes()
    with pytest.warns(UserWarning, match="taken it over"):
        left.tell(*valley(left.ask()))
    assert path.read_bytes() == kept


@pytest.mark.parametrize("name", ["checkpoint-1.npz", "checkpoint-2.npz", "checkpoint-3.npz"])
def test_a_stored_file_resumes(name, path):
    with np.load(DATA / name) as archive:
        calls_before = json.loads(str(archive["header"]))["nfev"]
    shutil.copy(DATA / name, path)
    spy = Spy(valley)
    with pytest.warns(UserWarning, match="not step for step"):
        result = solve(spy, path)
    assert result.nfev == calls_before + len(spy.xs) - 2
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_run_that_had_ended_returns_at_once_with_its_multiplier(version, path):
    """The point of the unit ball nearest to (2, 2, 1), which is 3 away, has the multiplier 1."""
    shutil.copy(DATA / f"checkpoint-{version}-ended.npz", path)
    spy, ball = Spy(quadratic([2, 2, 1])), {"type": "ineq", "fun": lambda x: 1 - x @ x}
    ball["jac"] = lambda x: -2 * x
    result = minimize(spy, START, jac=True, constraints=ball, options={"checkpoint": path})
    assert (result.success, len(spy.xs)) == (True, 2)
    assert_allclose(result.x, np.array([2, 2, 1]) / 3, atol=1e-6)
    assert_allclose(abs(result.multipliers[0]), 1, rtol=1e-5)


def test_the_summary_keeps_what_momentum_has_learnt(path):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(300, 60)) @ np.triu(np.ones((60, 60)))
    fun, least = absolute_fit(matrix, random.normal(size=300))
    arguments = {"method": "momentum", "x0": np.zeros(60)}
    solve(fun, path, maxfun=2500, **arguments)
    with np.load(path) as archive:
        metric = archive["learnt.full"]
    spy = Spy(fun)
    with pytest.warns(UserWarning, match="not step for step"):
        solve(spy, path, maxfun=2600, seed=1, **arguments)
    assert max(spy.fs[2:]) < least * 1.05  # a fresh opening would go far higher
    with np.load(path) as archive:
        assert_array_equal(archive["learnt.full"], metric)


def test_the_history_is_drawn_with_its_stages(tmp_path):
    fun, _ = planted_fit(100)
    result = minimize(fun, np.zeros(100), jac=True, options={"maxfun": 400, "history": True})
    axes = result.plot(tmp_path / "run.png")
    assert [text.get_text() for text in axes.get_legend().texts] == result.method.split("+")
    assert len(axes.patches) == len(result.stages)
    assert (tmp_path / "run.png").stat().st_size > 0
    with pytest.raises(ValueError, match="history"):
        nsbfgs.minimize(valley, START, jac=True).plot()

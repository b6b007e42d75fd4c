"""Cores and locks. Windows is stood in for, so these show which calls we make, and no more."""

import errno
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from scipy.optimize import rosen

from nsbfgs import minimize
from nsbfgs.base import system


@pytest.fixture
def node(monkeypatch):
    """A machine of 128 cores, with no limit on this process."""
    for name in system._JOB_CORES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(128), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(system, "_processor_quota", lambda: math.inf)
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="linux"))
    return monkeypatch


def test_the_usable_cores_are_the_least_of_all_limits(node):
    assert system.usable_cores() == 128
    node.delattr(os, "sched_getaffinity")
    system.sys.platform = "win32"
    assert system.usable_cores() == 61
    node.setattr(os, "sched_getaffinity", lambda pid: {3, 4, 5, 6, 7, 8}, raising=False)
    assert system.usable_cores() == 6
    node.setenv("SLURM_CPUS_PER_TASK", "4")
    node.setenv("NCPUS", "many")
    assert system.usable_cores() == 4
    node.setattr(system, "_processor_quota", lambda: 1.5)
    assert system.usable_cores() == 2


def test_a_pool_for_all_cores_keeps_to_those_of_the_job(node):
    sizes = []

    def pool(processes, initializer):
        sizes.append(processes)
        return ThreadPoolExecutor(1)

    node.setenv("SLURM_CPUS_PER_TASK", "3")
    node.setattr("concurrent.futures.ProcessPoolExecutor", pool)
    assert minimize(rosen, [1, 2], options={"workers": -1}).success
    assert sizes == [3]


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 2.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": 400, "cpu/a/cpu.cfs_period_us": 100}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, math.inf),
    ],
)
def test_the_quota_of_a_container(membership, files, expected, tmp_path):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert system._processor_quota(tmp_path, tmp_path / "cgroup") == expected


def test_a_lock_on_windows_lies_beyond_the_data_and_leaves_the_position(monkeypatch, tmp_path):
    locked = []

    def locking(descriptor, mode, count):
        if locked:
            raise PermissionError(errno.EACCES, "Permission denied")
        locked.append(os.lseek(descriptor, 0, os.SEEK_CUR))

    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    with open(tmp_path / "runs", "wb", buffering=0) as file:
        file.write(b"data")
        system.lock_file(file.fileno())
        with pytest.raises(BlockingIOError):
            system.lock_file(file.fileno())
        assert file.tell() == 4 < locked[0]


def test_a_sweep_and_a_checkpoint_need_nothing_that_only_posix_has(tmp_path):
    code = """
import os, select, selectors, signal, subprocess, sys, types
import numpy, nsbfgs
from nsbfgs.base import memory, system
from nsbfgs.checkpoints import lock

kill, sigkill, killed = os.kill, signal.SIGKILL, []
def taskkill(command, **_):
    killed.append(command[:4])
    kill(int(command[4]), sigkill)

for name in "killpg", "sched_getaffinity", "sysconf":
    vars(os).pop(name, None)
del signal.SIGKILL, select.select, selectors.DefaultSelector
sys.modules.update(fcntl=None, resource=None)
sys.modules["msvcrt"] = types.SimpleNamespace(locking=lambda *_: None, LK_NBLCK=2)
memory.sys = system.sys = lock.sys = types.SimpleNamespace(platform="win32")
subprocess.run = taskkill

assert nsbfgs.experiments.sweep("maxq", n=[2, 3], out="runs.jsonl").ran == 2
assert killed == [["taskkill", "/F", "/T", "/PID"]]
assert nsbfgs.experiments.solve("maxq", 2, options={"checkpoint": "run.npz"})["success"]
assert sorted(os.listdir()) == ["run.npz", "runs.jsonl"]
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")

"""Cores, locks and files. Where Windows is stood in for, a test shows only which calls we make."""

import errno
import math
import os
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


def test_on_windows_a_save_waits_for_a_reader(monkeypatch, tmp_path):
    refusals = [PermissionError()] * 3

    def replace(new, target, replace=os.replace):
        if refusals:
            raise refusals.pop()
        replace(new, target)

    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(os, "replace", replace)
    (tmp_path / "new").write_text("saved")
    system.replace_file(tmp_path / "new", tmp_path / "target")
    assert (refusals, (tmp_path / "target").read_text()) == ([], "saved")


@pytest.mark.parametrize(
    ("platform", "error", "expected"),
    [
        ("linux", BrokenPipeError(), True),
        ("linux", OSError(errno.EINVAL, ""), False),
        ("win32", OSError(errno.EINVAL, ""), True),
        ("win32", OSError(errno.EINVAL, "", "a?b"), False),
    ],
)
def test_a_closed_pipe_is_told_from_a_bad_name(platform, error, expected, monkeypatch):
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform=platform))
    assert system.is_closed_pipe(error) == expected

"""What differs between operating systems, and between jobs on one machine."""

import contextlib
import errno
import math
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
#: How Slurm, PBS and Grid Engine tell a job its cores, to which they need not bind it.
_JOB_CORES = "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS"
#: The most processes that a pool may have on Windows.
_WINDOWS_POOL = 61
#: A lock on Windows keeps readers from its bytes, so it lies far beyond the end of the file.
_LOCKED_BYTE = 2**40
#: The descriptors that hold a lock, which a fork would share.
_LOCKED: set[int] = set()


def usable_cores() -> int:
    """The cores that this process is bound to, within the limits of its job and its container."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = [int(text) for name in _JOB_CORES if (text := os.environ.get(name, "")).isdecimal()]
    pool = _WINDOWS_POOL if sys.platform == "win32" else math.inf
    return max(1, math.ceil(min(bound or 1, *granted, _processor_quota(), pool)))


def _processor_quota(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> float:
    """In cores. A container is often given time on all cores, and not some of them."""
    cores = math.inf
    for group in control_groups("cpu", root, membership):
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((group / name).read_text() for name in files).split()
                quota, period = map(int, words)
                cores = min(cores, quota / period) if quota > 0 else cores
    return cores


def control_groups(
    controller: str, root: Path = _CGROUPS, membership: Path = _MEMBERSHIP
) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in Linux's v2 and v1."""
    groups = [(root, "/"), (root / controller, "/")]
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                groups.append((root, path))
            elif controller in controllers.split(","):
                groups.append((root / controller, path))
    for mount, path in groups:
        relative = Path(path.lstrip("/"))
        yield from (mount / group for group in (relative, *relative.parents))


def lock_file(descriptor: int) -> None:
    """Raises BlockingIOError if another holds the lock. Call `forget_lock` before closing the file.

    The lock ends when this descriptor is closed, and no fork prolongs it.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            position = os.lseek(descriptor, 0, os.SEEK_CUR)
            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            finally:
                os.lseek(descriptor, position, os.SEEK_SET)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _LOCKED.add(descriptor)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise BlockingIOError from None
        raise


def forget_lock(descriptor: int) -> None:
    _LOCKED.discard(descriptor)


def _drop_inherited_locks() -> None:
    """The descriptors stay open, on nothing, since file objects of the parent's refer to them."""
    while _LOCKED:
        nothing = os.open(os.devnull, os.O_RDWR)
        os.dup2(nothing, _LOCKED.pop(), inheritable=False)
        os.close(nothing)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)


def start_group(
    command: list[str], folder: str | None, env: dict[str, str]
) -> subprocess.Popen[bytes]:
    """A process with pipes, which leads a group of its own, and so does not get our Ctrl-C."""
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=folder,
        env=env,
        start_new_session=True,  # Windows ignores this, and takes the next
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def kill_group(leader: int) -> None:
    """End a process from `start_group`, and the programs that it has started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)

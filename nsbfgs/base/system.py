"""What differs between operating systems, and between jobs on one machine."""

import contextlib
import ctypes
import errno
import functools
import math
import os
import signal
import struct
import subprocess
import sys
import time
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
#: How long a write on Windows waits for a reader, such as a virus scanner, to close the file.
_READERS_SECONDS = 5.0
#: Constants of Windows' job objects.
_KILL_ON_JOB_CLOSE = 0x2000
_EXTENDED_LIMITS = 9
_THIS_PROCESS = -1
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


def lead_group() -> None:
    """For a process from `start_group`. On Windows, all that it starts then ends when it does."""
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        limits = struct.pack("16xI124x", _KILL_ON_JOB_CLOSE)  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION
        kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, len(limits))
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(_THIS_PROCESS))


def kill_group(leader: int) -> None:
    """End a process from `start_group`, and the programs that it has started."""
    with contextlib.suppress(OSError):  # it has ended
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)  # which there cannot be caught
        else:
            os.killpg(leader, signal.SIGKILL)


def replace_file(new: Path, target: Path) -> None:
    """At one stroke. Windows refuses while anyone reads the target, so there it is tried again."""
    deadline = time.monotonic() + _READERS_SECONDS
    while True:
        try:
            return os.replace(new, target)
        except PermissionError:
            if sys.platform != "win32" or time.monotonic() > deadline:
                raise
            time.sleep(_READERS_SECONDS / 100)


def is_closed_pipe(error: BaseException) -> bool:
    """Windows calls it an invalid argument, as it does a bad name of a file."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (is_invalid and sys.platform == "win32")


@functools.cache
def physical_memory() -> float:
    """In bytes. It is infinite if the system does not say."""
    with contextlib.suppress(ValueError, OSError, AttributeError):
        if sys.platform == "win32":
            status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size
            ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status)
            return status[1] or math.inf
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf

"""Refuse at once what the system would grant on paper, and later kill the process for."""

import contextlib
import functools
import math
import os
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
#: From this n, each vector counts, and a run keeps few that it can do without.
VAST = 200_000


class NotEnoughMemoryError(ValueError, MemoryError):
    """An option or a size that asks for more memory than there is."""


def require_memory(doubles: int, subject: str, advice: str) -> None:
    needed, available = 8 * doubles, min(_physical(), _address_space(), _group_limit())
    if needed > available:
        raise NotEnoughMemoryError(
            f"{subject} needs {needed / 2**30:.3g} GiB, and this process may use "
            f"{available / 2**30:.3g} GiB; {advice}"
        )


@functools.cache
def _physical() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**40


def _address_space() -> float:
    """The lower of `ulimit -v` and `ulimit -d`."""
    try:
        import resource
    except ImportError:
        return math.inf
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((each for each in limits if each != resource.RLIM_INFINITY), default=math.inf)


@functools.cache
def _group_limit(root: Path = _CGROUPS, membership: Path = Path("/proc/self/cgroup")) -> float:
    """The lowest limit on this process's control group, or on one above it, in v2 or v1."""
    groups = [(root, "/", "memory.max"), (root / "memory", "/", "memory.limit_in_bytes")]
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                groups.append((root, path, "memory.max"))
            elif "memory" in controllers.split(","):
                groups.append((root / "memory", path, "memory.limit_in_bytes"))
    limit = math.inf
    for mount, path, name in groups:
        relative = Path(path.lstrip("/"))
        for group in relative, *relative.parents:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limit = min(limit, int((mount / group / name).read_text()))
    return limit

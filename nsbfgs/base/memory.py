"""Refuse at once what the system would grant on paper, and later kill the process for."""

import contextlib
import functools
import math
import sys
from pathlib import Path

from nsbfgs.base.system import control_groups, physical_memory

#: From this n, each vector counts, and a run keeps few that it can do without.
VAST = 200_000


class NotEnoughMemoryError(ValueError, MemoryError):
    """An option or a size that asks for more memory than there is."""


def require_memory(doubles: int, subject: str, advice: str) -> None:
    needed = 8 * doubles
    available = min(physical_memory(), _address_space(), _group_limit())
    if needed > available:
        raise NotEnoughMemoryError(
            f"{subject} needs {needed / 2**30:.3g} GiB, and this process may use "
            f"{available / 2**30:.3g} GiB; {advice}"
        )


def _address_space() -> float:
    """The lower of `ulimit -v` and `ulimit -d`."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((each for each in limits if each != resource.RLIM_INFINITY), default=math.inf)


@functools.cache
def _group_limit(*where: Path) -> float:
    """The lowest limit on this process's control group, or on one above it."""
    limit = math.inf
    for group in control_groups("memory", *where):
        for name in "memory.max", "memory.limit_in_bytes":
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limit = min(limit, int((group / name).read_text()))
    return limit

import math

import psutil
import pytest

from nsbfgs.base import memory

GIB = 2**30


def test_more_than_the_machine_has_is_refused():
    total = psutil.virtual_memory().total
    assert memory.physical_memory() == pytest.approx(total, rel=0.01)
    with pytest.raises(MemoryError):
        memory.require_memory(total // 4, "twice the memory", "")


@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_ulimit_is_the_limit(name, monkeypatch):
    resource = pytest.importorskip("resource")
    kind = getattr(resource, name)
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda asked: (GIB // 4 if asked == kind else unlimited, unlimited)
    )
    memory.require_memory(GIB // 32, "a matrix", "lower n")
    with pytest.raises(MemoryError, match=r"a matrix needs 0.5 GiB.* may use 0.25 GiB; lower n"):
        memory.require_memory(GIB // 16, "a matrix", "lower n")


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": 5}, 5),
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/a/b", {"a/b/memory.max": 3, "a/memory.max": 7}, 3),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 7, "c/memory.max": 1}, 7),
        ("5:cpu:/c\n4:memory:/a", {"memory/a/memory.limit_in_bytes": 4}, 4),
        ("4:cpu,memory:/a/b", {"memory/a/memory.limit_in_bytes": 4}, 4),
        ("4:memory:/outside/the/container", {"memory/memory.limit_in_bytes": 6}, 6),
        ("nonsense", {"memory.max": 5}, 5),
        (None, {}, math.inf),
    ],
)
def test_the_lowest_limit_of_a_control_group_or_those_above_it(
    membership, files, expected, tmp_path
):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    if membership is not None:
        (tmp_path / "cgroup").write_text(membership + "\n")
    assert memory._group_limit(tmp_path, tmp_path / "cgroup") == expected


def test_the_limit_of_the_group_is_applied(monkeypatch):
    monkeypatch.setattr(memory, "_group_limit", lambda: 80)
    memory.require_memory(10, "ten", "")
    with pytest.raises(ValueError, match="eleven needs"):
        memory.require_memory(11, "eleven", "")

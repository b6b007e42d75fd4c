"""The processes that the option `workers` asks for."""

import contextlib
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from nsbfgs.base.point import Vector
from nsbfgs.base.system import usable_cores

#: A forked worker lacks the threads of its parent, and may wait for one for ever. So the first
#: answers may take this many seconds, and for each call this many times as long as the first took.
_PATIENCE = 5.0
_SLOWER = 10


@contextlib.contextmanager
def mapper(workers: Any, function: Any = None) -> Iterator[Any]:
    """A `map` function, or None. `function` is what it will be given, if that is known."""
    if workers is None or workers == 1:
        yield None
    elif callable(workers):
        yield workers
    else:
        _check_sendable(function)
        pool = _Pool(usable_cores() if workers == -1 else workers)
        try:
            yield pool.map
        finally:
            pool.close()


def _check_sendable(function: Any) -> None:
    try:
        pickle.dumps(function)
    except Exception as error:
        raise ValueError(
            f"workers cannot be sent fun and its args ({error}). Define fun at the top of a "
            "module, or give a map as workers, such as that of a ThreadPoolExecutor"
        ) from error


class _Pool:
    """Its processes start before the first call of f, which may start threads."""

    def __init__(self, processes: int) -> None:
        import multiprocessing  # these are slow to import
        from concurrent.futures import ProcessPoolExecutor

        others = set(multiprocessing.active_children())
        # Unlike `multiprocessing.Pool`, this raises if a worker dies.
        self._executor = ProcessPoolExecutor(processes, initializer=_end_with_parent)
        self._executor.submit(int)
        self._count = processes
        self._children = set(multiprocessing.active_children()) - others
        self._is_forked = multiprocessing.get_start_method() == "fork"
        self._has_answered = self._is_stuck = False
        self._started = time.monotonic()

    def map(self, function: Callable[[Vector], Any], probes: Iterable[Vector]) -> Iterable[Any]:
        from concurrent.futures import TimeoutError

        if self._is_stuck:
            return map(function, probes)
        points = list(probes)
        chunk = 1 + len(points) // (4 * self._count)
        if self._has_answered:
            return self._executor.map(function, points, chunksize=chunk)
        _check_sendable(function)
        limit = _PATIENCE + _SLOWER * len(points) * (time.monotonic() - self._started)
        limited = {"timeout": limit} if self._is_forked else {}
        try:
            values = list(self._executor.map(function, points, chunksize=chunk, **limited))
        except TimeoutError:
            self._give_up()
            return map(function, points)
        self._has_answered = True
        return values

    def _give_up(self) -> None:
        self._is_stuck = True
        for child in self._children:
            child.kill()
        warnings.warn(
            "workers gave no answer, so the run goes on without them. fun may need threads that "
            "were started earlier, which a forked process lacks; if so, give a map as workers",
            RuntimeWarning,
            stacklevel=2,
        )

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """A worker whose parent is killed would otherwise wait for its next task for ever."""
    from multiprocessing import parent_process

    def watch() -> None:
        if (parent := parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

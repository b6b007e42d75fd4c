"""Run a cell in a child process, whatever executor asks for it.

The child has one BLAS thread, so the numbers do not depend on who asked. If it crashes or hangs,
only its own cell is lost. Cells and records pass as lines of JSON, and a child serves many cells.
"""

import atexit
import contextlib
import json
import math
import os
import queue
import socket
import sys
import threading
import time
from typing import Any

from nsbfgs.base.system import kill_group, lead_group, start_group
from nsbfgs.experiments._cell import Cell
from nsbfgs.experiments._results_file import Record
from nsbfgs.experiments._user_problem import NotFoundError

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_START = "import sys; sys.path[:] = sys.argv[1:]; from nsbfgs.experiments._worker import *; serve()"
_GRACE = 5.0  # seconds past maxtime, in which to finish the last call
_LOADING = 600.0  # seconds to import and build a problem, which maxtime does not cover
_IDLE_LIFE = 10.0  # seconds; a child is idle this long only if its sweep could not say goodbye
PULSE = 0.5  # seconds between looks at a child


class _Child:
    def __init__(self, owner: str, folder: str) -> None:
        self.owner, self.busy, self.idle_since = owner, True, 0.0
        self.process = start_group(  # Ctrl-C is for the sweep, and must not look like a crash
            [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
            folder if os.path.isdir(folder) else None,
            os.environ | _ONE_THREAD,
        )
        self._ready = False
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.stopped = threading.Event()
        for task in self._collect_replies, self._end_when_idle:
            threading.Thread(target=task, daemon=True).start()

    def run(self, cell: Cell) -> Record:
        assert self.process.stdin is not None
        limit = cell.options.get("maxtime", math.inf)
        overrun = f"The problem was not loaded in {_LOADING:g} seconds."
        try:
            self._ready = self._ready or self._reply(math.inf)
            with contextlib.suppress(OSError):  # it has died, as its reply will show
                self.process.stdin.write(json.dumps(cell).encode() + b"\n")
                self.process.stdin.flush()
            reply = self._reply(_LOADING if limit < math.inf else math.inf)
            if reply is True:  # loaded, so the run's clock starts
                overrun = f"The run overran maxtime={limit}, and was killed."
                reply = self._reply(1.1 * limit + _GRACE)
        except TimeoutError:
            self.stop()
            return cell.failure("timeout", overrun)
        except EOFError:
            self.stop()
            if self._ready:
                status = self.process.returncode
                return cell.failure("crashed", f"The worker died with status {status}.")
            reply = "its process could not start"
        if isinstance(reply, str):
            raise ImportError(f"a worker on {socket.gethostname()}: {reply}")
        return reply

    def _collect_replies(self) -> None:
        """In a thread, since Windows cannot wait on a pipe with a time limit. None is the end."""
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            unread = b""
            while more := os.read(pipe.fileno(), 1 << 16):  # a fork could inherit a buffer's lock
                *lines, unread = (unread + more).split(b"\n")
                for line in lines:
                    self._replies.put(line)
        self._replies.put(None)

    def _reply(self, patience: float) -> Any:
        deadline = time.monotonic() + patience
        while True:
            is_dead = self.process.poll() is not None  # its own forks may keep the pipe open
            with contextlib.suppress(queue.Empty):
                line = self._replies.get(timeout=PULSE)
                if line is None:
                    raise EOFError
                return json.loads(line)
            if is_dead:
                raise EOFError
            if time.monotonic() > deadline:
                raise TimeoutError

    def stop(self) -> None:
        """End the child, and the programs that the objective started."""
        if not self.stopped.is_set():
            self.stopped.set()
            kill_group(self.process.pid)
        self.process.wait()

    def _end_when_idle(self) -> None:
        while not self.stopped.wait(PULSE):
            with _lock:
                if not self.busy and time.monotonic() > self.idle_since + _IDLE_LIFE:
                    self.stop()
                    _forget_the_dead()


_children: list[_Child] = []
#: The sweeps that are over. An executor may still hand out a cell that it had queued.
_ended: set[str | None] = set()
_lock = threading.Lock()


def _disown() -> None:
    """A forked process must not use or stop the children of its parent."""
    global _lock
    _lock = threading.Lock()
    _children.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)


def run_isolated(cell: Cell, owner: str, folder: str) -> Record:
    """`owner` names the sweep. Sweeps share no child, as the user's code may have changed."""
    with _lock:
        if owner in _ended:
            raise RuntimeError("the sweep is over")
        _forget_the_dead()
        child = next((each for each in _children if each.owner == owner and not each.busy), None)
        if child is None:
            _children.append(child := _Child(owner, folder))
        child.busy = True
    try:
        return child.run(cell)
    finally:
        with _lock:
            child.busy, child.idle_since = False, time.monotonic()
            _forget_the_dead()


@atexit.register
def stop_children(owner: str | None = None) -> None:
    with _lock:
        _ended.add(owner)
        for child in _children:
            if owner in (None, child.owner):
                child.stop()
        _forget_the_dead()


def _forget_the_dead() -> None:
    for child in [each for each in _children if not each.busy and each.process.poll() is not None]:
        _children.remove(child)
        child.stop()
        assert child.process.stdin is not None
        with contextlib.suppress(OSError):
            child.process.stdin.close()


def serve() -> None:
    """The child's loop. The user's code gets neither pipe: what it prints goes to stderr."""
    lead_group()
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    cells: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            cells.put(line)
        kill_group(os.getpid())  # the parent has gone, so even a cell in progress is of no use

    def reply(message: Any = True) -> None:
        """True for a step that is done, a record, or a text that says why there can be none."""
        sys.stdout.flush()
        print(json.dumps(message), file=replies, flush=True)

    threading.Thread(target=listen, daemon=True).start()
    reply()
    while True:
        try:
            reply(Cell(*json.loads(cells.get())).run(reply))
        except (NotFoundError, ImportError) as error:
            reply(str(error))

"""Run a cell in a child process, whatever executor asks for it.

The child has one BLAS thread, so the numbers do not depend on who asked. If it crashes or hangs,
only its own cell is lost. Cells and records pass as lines of JSON, and a child serves many cells.
"""

import atexit
import contextlib
import json
import os
import queue
import select
import subprocess
import sys
import threading
import time

from nsbfgs.experiments._cell import Cell
from nsbfgs.experiments._results_file import Record

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_START = "import sys; sys.path[:] = sys.argv[1:]; from nsbfgs.experiments._worker import *; serve()"
_GRACE = 5.0  # seconds past maxtime, in which to build the problem and finish the last call
_IDLE_LIFE = 60.0


class _Child:
    def __init__(self, owner: str, folder: str) -> None:
        self.owner, self.busy, self.idle_since = owner, True, 0.0
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder if os.path.isdir(folder) else None,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the sweep, and must not look like a crash
        )
        self.ready = False

    def run(self, cell: Cell) -> Record:
        requests, replies = self.process.stdin, self.process.stdout
        assert requests is not None
        assert replies is not None
        if not (self.ready or replies.readline()):
            raise RuntimeError("a worker process could not start")
        self.ready = True
        with contextlib.suppress(BrokenPipeError):
            requests.write(json.dumps(cell).encode() + b"\n")
            requests.flush()
        limit = cell.options.get("maxtime")
        patience = None if limit is None else min(1.1 * limit + _GRACE, 1e8)
        if not select.select([replies], [], [], patience)[0]:
            self.stop()
            return cell.failure("timeout", f"The run overran maxtime={limit}, and was killed.")
        if (reply := replies.readline()).endswith(b"\n"):
            return json.loads(reply)
        self.stop()
        return cell.failure("crashed", f"The worker died with status {self.process.returncode}.")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


_children: list[_Child] = []
_lock = threading.Lock()


def run_isolated(cell: Cell, owner: str, folder: str) -> Record:
    """`owner` names the sweep. Sweeps share no child, as the user's code may have changed."""
    with _lock:
        for old in _children:
            if not old.busy and time.monotonic() > old.idle_since + _IDLE_LIFE:
                old.stop()
        _forget_the_dead()
        child = next((each for each in _children if each.owner == owner and not each.busy), None)
        if child is None:
            _children.append(child := _Child(owner, folder))
        child.busy = True
    try:
        return child.run(cell)
    finally:
        child.busy, child.idle_since = False, time.monotonic()


@atexit.register
def stop_children(owner: str | None = None) -> None:
    with _lock:
        for child in _children:
            if owner in (None, child.owner):
                child.stop()
        _forget_the_dead()


def _forget_the_dead() -> None:
    for child in [each for each in _children if not each.busy and each.process.poll() is not None]:
        _children.remove(child)
        with contextlib.suppress(OSError), child.process:  # closes the pipes
            pass


def serve() -> None:
    """The child's loop. The user's code gets neither pipe: what it prints goes to stderr."""
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    cells: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            cells.put(line)
        os._exit(0)  # the parent has gone, so even a cell in progress is of no use

    threading.Thread(target=listen, daemon=True).start()
    print("ready", file=replies, flush=True)
    while True:
        record = Cell(*json.loads(cells.get())).run()
        sys.stdout.flush()
        print(json.dumps(record), file=replies, flush=True)

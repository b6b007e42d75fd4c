"""Show on standard error how far a run or a sweep has come."""

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from nsbfgs.experiments._meter import Meter

_REDRAW_SECONDS = 0.2
_USUAL_WIDTH = 80  # for a terminal that does not tell its own


@contextlib.contextmanager
def live_line(method: str, meter: Meter, wanted: bool) -> Iterator[None]:
    """A line on the terminal, wiped at the end. A thread draws it, so it ticks in a long call."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield
        return
    over = threading.Event()

    def keep_drawing() -> None:
        _draw(_status(method, meter))
        while not over.wait(_REDRAW_SECONDS):
            _draw(_status(method, meter))

    painter = threading.Thread(target=keep_drawing, daemon=True)
    painter.start()
    try:
        yield
    finally:
        over.set()
        painter.join()
        _draw("")


def _status(method: str, meter: Meter) -> str:
    minutes, seconds = divmod(int(time.perf_counter() - meter.started), 60)
    best = f"{meter.lowest:.10g}" if meter.lowest < math.inf else "-"
    if meter.constrained and not meter.history:
        best += " (none feasible yet)"
    stage = (meter.search and meter.search.stage_name) or method
    where = method if stage == method else f"{method}: {stage}"
    clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return f"{clock}  {meter.calls} calls  best f {best}  {where}"


def _draw(text: str) -> None:
    """Past the stream's buffer, whose lock a forked worker could inherit while it is held."""
    with contextlib.suppress(OSError):  # a terminal that has gone must not end the run
        terminal = sys.stderr.fileno()
        width = (os.get_terminal_size(terminal).columns or _USUAL_WIDTH) - 1
        os.write(terminal, f"\r{text[:width]:<{width}}\r".encode())


class ProgressBar:
    """For a sweep. Redrawn in place on a terminal; elsewhere, a line for each tenth."""

    def __init__(self) -> None:
        self._shown = -1

    def __call__(self, summary: Any) -> None:
        done, live = summary.present + summary.ran, sys.stderr.isatty()
        filled = 30 * done // summary.total
        if live or filled // 3 > self._shown:
            self._shown = filled // 3
            failed = summary.failed + summary.failed_before
            end = "\r" if live and done < summary.total else "\n"
            bar = f"[{'#' * filled:-<30}] {done}/{summary.total} runs"
            print(bar + (f", {failed} failed" if failed else ""), end=end, file=sys.stderr)
            sys.stderr.flush()

"""Keep a second writer away from a checkpoint."""

import contextlib
import functools
import os
import sys
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nsbfgs.base.system import forget_lock, lock_file

#: The holders within this process, since one of them may have to give way.
_HOLDERS: "weakref.WeakValueDictionary[tuple[int, Path], Lock]" = weakref.WeakValueDictionary()
_GUARD = threading.Lock()


class Lock:
    """On a file beside the checkpoint. Raises BlockingIOError if another run holds it.

    It ends with the run, or with the process. A run that its caller drives by ask and tell may
    simply have been left, so it gives way to a later one in the same process.
    """

    def __init__(self, checkpoint: Path) -> None:
        target = checkpoint.resolve()
        path = target.with_name(f".{target.name}.lock")
        self.gives_way = True
        self._key = (os.getpid(), path)
        with _GUARD:
            holder = _HOLDERS.get(self._key)
            if holder is not None and holder.is_held and not holder.gives_way:
                raise BlockingIOError
            if holder is not None:
                holder.release()
            self.release: weakref.finalize[Any, Any] = weakref.finalize(
                self, _unlock, _lock(path), *self._key
            )
            _HOLDERS[self._key] = self

    @property
    def is_held(self) -> bool:
        return self.release.alive


def _lock(path: Path) -> int | None:
    """Gives None if the file cannot be written. A file system without locks refuses nobody."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            lock_file(descriptor)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:
            pass
        with contextlib.suppress(FileNotFoundError):  # the last holder has just removed it
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        forget_lock(descriptor)
        os.close(descriptor)


def _unlock(descriptor: int | None, owner: int, path: Path) -> None:
    if descriptor is None or owner != os.getpid():
        return
    forget_lock(descriptor)
    # The file must not be taken from a later holder. Windows never removes a file that is open.
    steps: list[Callable[[], None]] = [path.unlink, functools.partial(os.close, descriptor)]
    for step in reversed(steps) if sys.platform == "win32" else steps:
        with contextlib.suppress(OSError):
            step()

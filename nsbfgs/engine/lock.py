"""Keep a second writer away from a checkpoint."""

import contextlib
import errno
import os
import sys
import threading
import weakref
from pathlib import Path
from typing import Any

#: The system's lock belongs to a whole process, so the holders within this one are listed here.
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
        self.gives_way, self._key = True, (os.getpid(), path)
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
    """Gives None on a file system that has no locks, or cannot be written."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                # Unlike `flock`, this is not inherited by workers, which may outlive a killed run.
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise BlockingIOError from None
        with contextlib.suppress(FileNotFoundError):  # the last holder has just removed it
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _unlock(descriptor: int | None, owner: int, path: Path) -> None:
    if descriptor is not None and owner == os.getpid():
        with contextlib.suppress(OSError):
            path.unlink()
        os.close(descriptor)

"""Holding a folder against other runs, also those of other machines that share it.

The system's lock on an open file holds across NFS clients, and ends with the process. Some shared
file systems keep locks to each machine, or have none. So the file also names its holder's machine,
which touches it every few seconds; to any other machine, a file that was just touched is held.
"""

import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fedsim.errors import InputError
from fedsim.storage.atomic import open_folder

LOCK = ".lock"
_TOUCH_SECONDS = 5.0
_STALE_SECONDS = 60.0
_LOCKED_BYTE = 4096  # on Windows, where it cannot be read while it is locked: past the name


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder and hold it. Only a run that is killed leaves the lock's file behind."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # The first release locked the folder itself, and such a run may be going on.
            if (directory := open_folder(folder)) is not None:
                stack.callback(os.close, directory)
                _take_lock(directory, folder)
            descriptor, is_new = _open(folder / LOCK)
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a folder: {error.strerror}. Choose another."
            ) from None
        stack.callback(os.close, descriptor)
        has_locks = _take_lock(descriptor, folder)
        if not is_new:
            _require_abandoned(descriptor, folder, has_locks)
        stack.callback(_remove, folder / LOCK)
        os.ftruncate(descriptor, 0)
        os.lseek(descriptor, 0, os.SEEK_SET)
        os.write(descriptor, socket.gethostname().encode())
        stack.enter_context(_touching(folder / LOCK))
        yield


def _open(path: Path) -> tuple[int, bool]:
    while True:
        with suppress(FileExistsError):
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        with suppress(FileNotFoundError):  # its holder has just finished
            return os.open(path, os.O_RDWR | getattr(os, "O_NOFOLLOW", 0)), False


def _take_lock(descriptor: int, folder: Path) -> bool:
    """False if the file system has no locks."""
    try:
        _system_lock(descriptor)
    except (BlockingIOError, PermissionError):
        raise _in_use(folder) from None
    except (OSError, ImportError):
        return False
    return True


def _system_lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(path: Path) -> None:
    """Windows removes no open file. It stays, and the next run on this machine takes it over."""
    with suppress(FileNotFoundError, PermissionError):
        path.unlink()


def _require_abandoned(descriptor: int, folder: Path, has_locks: bool) -> None:
    os.lseek(descriptor, 0, os.SEEK_SET)
    machine = os.read(descriptor, 255).decode(errors="replace")
    status = os.fstat(descriptor)
    if not status.st_nlink:  # removed since it was opened, so another run may have made a new one
        raise _in_use(folder)
    unlocked_here = has_locks and machine == socket.gethostname()
    if not unlocked_here and time.time() - status.st_mtime < _STALE_SECONDS:
        raise InputError(
            f"{folder} is in use by a run on {machine or 'another machine'}. Choose another; or if "
            "that run was killed, try again in a minute."
        )


def _in_use(folder: Path) -> InputError:
    return InputError(f"{folder} is in use by another run. Wait, or choose another.")


@contextmanager
def _touching(path: Path) -> Iterator[None]:
    released = threading.Event()

    def touch() -> None:
        while not released.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(path)

    thread = threading.Thread(target=touch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()

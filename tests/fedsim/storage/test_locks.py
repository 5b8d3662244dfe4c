"""A folder's lock, also where the file system's own does not reach other machines."""

import errno
import fcntl
import os
import socket
import time

import pytest

from fedsim import InputError
from fedsim.storage import locks
from fedsim.storage.locks import LOCK, locked


def no_locks(descriptor, operation):
    raise OSError(errno.ENOSYS, "Function not implemented")


def test_it_locks_a_file_open_for_writing_as_nfs_needs_and_leaves_none(tmp_path):
    with locked(tmp_path), (tmp_path / LOCK).open("a") as file, pytest.raises(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flock", [lambda descriptor, operation: None, no_locks])
def test_it_holds_against_a_machine_that_cannot_see_the_systems_lock(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(locks, "_TOUCH_SECONDS", 0.01)
    holder = socket.gethostname()
    with locked(tmp_path):
        os.utime(tmp_path / LOCK, (0, 0))
        while not (tmp_path / LOCK).stat().st_mtime:
            time.sleep(0.01)
        monkeypatch.setattr(fcntl, "flock", flock)
        monkeypatch.setattr(socket, "gethostname", lambda: "elsewhere")
        with pytest.raises(InputError, match=f"in use by a run on {holder}"), locked(tmp_path):
            pass
        assert (tmp_path / LOCK).read_text() == holder


@pytest.mark.parametrize(("machine", "age"), [(socket.gethostname(), 0), ("elsewhere", 90)])
def test_a_killed_runs_lock_is_taken_over(tmp_path, machine, age):
    (tmp_path / LOCK).write_text(machine)
    os.utime(tmp_path / LOCK, (time.time() - age,) * 2)
    with locked(tmp_path):
        assert (tmp_path / LOCK).read_text() == socket.gethostname()

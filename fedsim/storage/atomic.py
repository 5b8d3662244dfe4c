"""Writing files so that a crash or a full disk loses nothing, and where to keep secrets."""

import os
import stat
import tempfile
from pathlib import Path


def write_atomically(path: Path, content: bytes | str, private: bool = False) -> None:
    """The file has its old content or its new one, never a part. `private` is for a secret."""
    temporary = path.with_name(f".{path.name}.part")
    try:
        with temporary.open("wb") as file:
            if private:
                temporary.chmod(0o600)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_for_good(path: Path, content: bytes | str) -> None:
    """Privately, and so that not even a loss of power brings the old content back."""
    write_atomically(path, content, private=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def private_folder() -> Path | None:
    """One in the temporary directory that only this user can read, if there can be one."""
    folder = Path(tempfile.gettempdir(), f"fedsim-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_own = status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700
    return folder if is_own else None

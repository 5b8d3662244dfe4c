"""Running commands as other Unix users, and an SFTP server on loopback for them."""

import os
import shlex
import shutil
import socket
import stat
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.cohorts import ROOT
from tests.support.processes import wait_until

SSHD = "/usr/sbin/sshd"


def require_root():
    tried = subprocess.run("unshare --mount setpriv --reuid=61000 true", shell=True)
    if os.geteuid() or tried.returncode:
        pytest.skip("it takes root to run programs as other users")


def own(folder, user):
    for path in (folder, *folder.rglob("*")):
        os.chown(path, user, user)
    folder.chmod(0o700)


def as_user(user, home, *arguments):
    """Python may lie in a private folder. The command then gets a view with Python alone there."""
    script = []
    for needed in (Path(sys.base_prefix), ROOT):
        closed = [x for x in needed.parents if not x.stat().st_mode & stat.S_IXOTH]
        if closed:
            place, top = shlex.quote(str(needed)), shlex.quote(str(closed[-1]))
            script += [
                f"mount --bind {place} /mnt",
                f"mount -t tmpfs -o mode=755 none {top}",
                f"mkdir -p {place}",
                f"mount --move /mnt {place}",
            ]
    script.append(f'exec setpriv --reuid={user} --regid={user} --clear-groups "$@"')
    return subprocess.Popen(
        ["unshare", "--mount", "sh", "-ec", "; ".join(script), "-", *map(str, arguments)],
        cwd=home,
        env={
            name: text
            for name, text in os.environ.items()
            if not name.startswith(("FEDSIM", "XDG"))
        }
        | {"HOME": str(home), "USER": str(user)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def _make_key(path):
    path.parent.mkdir(exist_ok=True)
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text()


@contextmanager
def sftp_server(folder, homes):
    """OpenSSH's, as the account `nobody`. Each home gets a key to it. Gives the exchange's URL."""
    if not Path(SSHD).exists():
        pytest.skip("OpenSSH's server is not installed")
    (folder / "drop").mkdir(parents=True)
    shutil.chown(folder / "drop", "nobody")
    (folder / "allowed").write_text("".join(_make_key(x / ".ssh" / "id_ed25519") for x in homes))
    _make_key(folder / "host")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "settings").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {folder}/allowed\nSubsystem sftp internal-sftp\nUsePAM no\n"
    )
    script = f"mount -t tmpfs none /run; mkdir /run/sshd; exec {SSHD} -D -f {folder}/settings"
    server = subprocess.Popen(["unshare", "--mount", "sh", "-ec", script])

    def listens():
        assert server.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    try:
        wait_until(listens)
        yield f"sftp://nobody@127.0.0.1:{port}{folder}/drop/study"
    finally:
        server.terminate()
        server.wait()

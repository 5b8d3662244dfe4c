"""A site, the local backend and a saved result, without what Windows lacks."""

import os
import subprocess
import sys

import pytest

import fedsim

from tests.support.cohorts import cohort, write_study
from tests.support.consortium import Consortium

LACKING = """
import os, signal, sys
import platformdirs  # it has a branch of its own for Windows
for module in ("fcntl", "pwd", "grp", "resource", "termios", *sys.argv[1].split()):
    sys.modules[module] = None
for name in ("getuid", "geteuid", "fchmod", "killpg", "O_NOFOLLOW", "O_DIRECTORY", "O_NONBLOCK"):
    delattr(os, name)
del signal.SIGKILL, signal.SIGHUP
from fedsim.cli import main
sys.argv[:2] = ["fedsim"]
main()
"""
HEAVY = "ray econml numba matplotlib"


def run_without(packages, *arguments):
    """A text file that is opened without an encoding is an error here."""
    legacy = {
        "PYTHONIOENCODING": "cp1252",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "LC_ALL": "C",
    }
    flags = ["-X", "warn_default_encoding"]
    done = subprocess.run(
        [sys.executable, *flags, "-c", LACKING, packages, *map(str, arguments)],
        env=os.environ | legacy,
        capture_output=True,
        encoding="cp1252",
    )
    assert done.returncode == 0, done.stderr
    assert not [
        x for x in done.stderr.splitlines() if "EncodingWarning" in x and "site-packages" not in x
    ]
    return done.stdout


def rows():
    return cohort(1500).replace({"stage": {"III": "Ⅲ późne"}})


@pytest.mark.slow
def test_a_site_approves_answers_and_audits(tmp_path):
    consortium = Consortium(tmp_path, rows()).approved()
    assert "Approved" in run_without(
        HEAVY, "site", "approve", tmp_path / "p", consortium.proposal, "--yes"
    )
    while consortium.analyze().returncode:
        run_without(HEAVY, *consortium.sites_command("p"))
        assert consortium.answer("t").returncode == consortium.answer("q").returncode == 0
    assert "agree" in run_without(HEAVY, "audit", tmp_path / "p", "--compare", consortium.out)


@pytest.mark.slow
def test_the_local_backend_writes_a_result_that_opens(tmp_path):
    study = write_study(tmp_path, rows())
    assert "percentage points" in run_without("ray", "analyze", study, "--out", tmp_path / "out")
    assert fedsim.Result.load(tmp_path / "out").tidy().equals(fedsim.analyze(study).tidy())


def test_on_windows_ray_is_refused_in_one_line(tmp_path, monkeypatch):
    study = write_study(tmp_path, rows(), federation={"backend": "ray"})
    monkeypatch.setattr("fedsim.transports.runtime.sys", type("sys", (), {"platform": "win32"}))
    with pytest.raises(fedsim.InputError, match=r"^On Windows [^\n]*local"):
        fedsim.analyze(study)

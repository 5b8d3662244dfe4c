"""A further driver, which tries to join a test's own Ray and to run a task there."""

import os
import subprocess
import sys

_DRIVER = """
import sys
from fedsim.errors import FederationError
from fedsim.transports.runtime import ray_runtime
try:
    with ray_runtime(sys.argv[1]) as ray:
        print("joined", flush=True)
        print(ray.get(ray.remote(num_cpus=0)(lambda: "ran a task").remote(), timeout=60))
except FederationError as error:
    sys.exit(str(error))
"""

STRANGERS = {
    "no token": {},
    "no token, and authentication off": {"RAY_AUTH_MODE": "disabled"},
    "a wrong token": {"RAY_AUTH_TOKEN": "0" * 64},
}


def assert_admitted(address, home, variables):
    done = _join(address, home, variables)
    assert done.stdout == "joined\nran a task\n", done.stderr


def assert_refused(address, home, variables):
    done = _join(address, home, variables)
    assert "joined" not in done.stdout
    assert "authentication" in done.stderr.lower(), done.stderr  # Ray's own reason
    assert "Check that RAY_AUTH_TOKEN" in done.stderr


def _join(address, home, variables):
    """Run a driver that knows of no token but that in `variables`."""
    inherited = {name: x for name, x in os.environ.items() if not name.startswith("RAY_AUTH")}
    return subprocess.run(
        [sys.executable, "-c", _DRIVER, address],
        env=inherited | {"HOME": str(home)} | variables,
        capture_output=True,
        text=True,
        timeout=200,
    )

"""The one place that starts or joins Ray.

Left to itself, a Ray head probes cloud metadata addresses, listens on the LAN, and keeps
world-readable logs; and before Ray 2.61 it may admit any driver. The settings here prevent
all four.
"""

import logging
import os
import secrets
import shutil
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from fedsim.errors import FederationError, InputError
from fedsim.storage.state import STATE_VARIABLE, state_location
from fedsim.transports.addresses import RUN_ON_A_NODE, is_loopback, resolve_address
from fedsim.transports.cpus import available_cpus
from fedsim.transports.fork_server import Preload, fork_server, forking_workers
from fedsim.transports.silence import require_loopback, silence_head
from fedsim.transports.workers import ONE_THREAD, environment

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# By default glibc hands each large temporary array back to the system, and faults it in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_LONGEST_FOLDER = 35  # socket paths beneath it must fit in about 103 bytes
_CHECK_TOKEN = (
    "Check that RAY_AUTH_TOKEN holds the cluster's token. If it has none, set "
    "RAY_AUTH_MODE=disabled."
)


@contextmanager
def ray_runtime(
    address: str | None = None, cpus: int | None = None, preload: Preload | None = None
) -> Iterator[Any]:
    """Give the `ray` module, connected: to the caller's Ray, to `address` or else `RAY_ADDRESS`,
    or to a private one. On Linux, the workers of a private one share one run of `preload`.

    What this starts, it ends, also after an error, Ctrl-C or SIGTERM.
    """
    if sys.platform == "win32":
        raise InputError(
            "On Windows fedsim cannot keep Ray from contacting other machines: set "
            '`federation.backend = "local"`.'
        )
    import ray

    if ray.is_initialized():
        if ray.util.client.ray.is_connected():
            raise InputError(f"A coordinator cannot run through Ray Client. {RUN_ON_A_NODE}")
        yield ray
        return
    address = resolve_address(ray, address)
    # After the shutdown, one stray call would make Ray start itself again with its defaults.
    # That may come from a finaliser at any later time, so this is never switched back on.
    ray._private.auto_init_hook.enable_auto_connect = False
    with ExitStack() as stack:
        folder = _private_folder()
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.enter_context(_termination_as_interrupt())
        on_loopback = address is None or is_loopback(address)
        stack.enter_context(_constants(ray, on_loopback))
        options: dict[str, Any] = {"address": address}
        during_start = _QUIET | (_LOOPBACK if on_loopback else {})
        during_start["RAY_ADDRESS"] = address or ""  # which Ray may prefer to what it is given
        stack.callback(_reread_authentication, ray)
        stack.enter_context(environment(_authentication(address)))
        _reread_authentication(ray)
        if address is None:
            silence_head(ray, folder)
            during_start |= ONE_THREAD | _KEEP_MEMORY
            during_start |= {"HOME": str(folder), "PYTHONUSERBASE": site.getuserbase()}
            during_start |= _lasting_folders()
            options = _embedded(folder, min(cpus or available_cpus(), available_cpus()))
            if preload and sys.platform == "linux":  # elsewhere, system libraries forbid a fork
                stack.enter_context(fork_server(folder, preload, during_start))
                stack.enter_context(forking_workers(ray, folder))
        stack.callback(ray.shutdown)
        handler = signal.getsignal(signal.SIGTERM)
        try:
            # Workers import from the driver's folder first, so Ray must not see the user's.
            with environment(during_start), chdir(folder):
                ray.init(**options, log_to_driver=False, logging_level=logging.ERROR)
        except Exception as error:
            advice = f"\n{_CHECK_TOKEN}" if address else ""
            raise FederationError(
                f"Ray did not start at {address or 'this machine'}: {error}{advice}"
            ) from None
        _on_termination(handler)
        if address is None:
            require_loopback(ray)
        yield ray


def _embedded(folder: Path, cpus: int) -> dict[str, Any]:
    return {
        "address": "local",
        "num_cpus": cpus,
        "num_gpus": 0,
        "resources": {"TPU": 0},  # looking for one also asks a metadata address
        "include_dashboard": False,
        # Ray warns, on standard output, once there are four times this many processes.
        "_system_config": {"worker_maximum_startup_concurrency": max(cpus, 16)},
        "_temp_dir": str(folder / "r"),
    }


def _lasting_folders() -> dict[str, str]:
    """What Ray's processes would otherwise keep in their private home, and lose with it."""
    return {
        STATE_VARIABLE: str(state_location()),
        "XDG_CACHE_HOME": str(user_cache_path()),  # numba's, if the install is read-only
    }


def _private_folder() -> Path:
    short = len(tempfile.gettempdir()) + len("/fs12345678/r") <= _LONGEST_FOLDER
    return Path(tempfile.mkdtemp(prefix="fs", dir=None if short else "/tmp"))


def _authentication(address: str | None) -> dict[str, str]:
    """Return the variables that turn token authentication on, which a token alone may not do.

    A private Ray always gets a fresh token. A driver that joins a cluster presents the user's
    token, if there is one, unless the user has chosen a mode.
    """
    if address is None:
        return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    if os.environ.get("RAY_AUTH_TOKEN"):
        return {"RAY_AUTH_MODE": os.environ.get("RAY_AUTH_MODE", "token")}
    return {}


def _reread_authentication(ray: Any) -> None:
    """Make Ray read its mode of authentication and its token again, since it caches both."""
    ray._raylet.Config.initialize("")
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _constants(ray: Any, on_loopback: bool) -> Iterator[None]:
    """Ray reads these two from the environment on import, which may be long past."""
    constants = ray._private.ray_constants
    before = constants.ENABLE_RAY_CLUSTER, constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    constants.ENABLE_RAY_CLUSTER = before[0] and not on_loopback
    constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
    try:
        yield
    finally:
        constants.ENABLE_RAY_CLUSTER, constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = before


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    before = signal.getsignal(signal.SIGTERM)
    _on_termination(signal.default_int_handler)
    try:
        yield
    finally:
        _on_termination(before)


def _on_termination(handler: Any) -> None:
    if threading.current_thread() is threading.main_thread() and handler is not None:
        signal.signal(signal.SIGTERM, handler)

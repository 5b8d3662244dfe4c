"""Keeping a Ray head from asking cloud metadata addresses where it is.

That rests on Ray's internals, so it is tried out before each start, with no packet let through.
"""

import socket
import threading
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

from fedsim.errors import MachineError

_CONFIGURATION = "ray_bootstrap_config.yaml"
_HEAD = "dashboard/modules/usage_stats/usage_stats_head.py"


def silence_head(ray: Any, home: Path) -> None:
    """Prepare a home for Ray's processes; or refuse, if this Ray would ask all the same."""
    (home / _CONFIGURATION).write_text("{}\n")
    try:
        head = Path(ray.__file__).parent.joinpath(_HEAD).read_text(encoding="utf-8")
        report = import_module("ray._common.usage.usage_lib").get_cluster_config_to_report
        is_known = f'"~/{_CONFIGURATION}"' in head and report.__name__ in head
        is_silent = is_known and not _looks_up_a_host(report, str(home / _CONFIGURATION))
    except Exception:
        is_silent = False
    if not is_silent:
        raise unsupported(ray, "keep a head from contacting cloud metadata addresses")


def require_loopback(ray: Any) -> None:
    if any(node["NodeManagerAddress"] != "127.0.0.1" for node in ray.nodes()):
        raise unsupported(ray, "keep a private head on loopback")


def unsupported(ray: Any, task: str) -> MachineError:
    return MachineError(
        f"With Ray {ray.__version__}, fedsim cannot {task}, so it has stopped. Install a Ray from "
        '2.55 to 2.61, or set `federation.backend = "local"`.'
    )


def _looks_up_a_host(function: Any, *arguments: Any) -> bool:
    """Every HTTP client looks its host up first, also a numeric one. Here that fails."""
    asked = []
    usual = socket.getaddrinfo
    caller = threading.get_ident()

    def look_up(*what: Any, **how: Any) -> Any:
        if threading.get_ident() != caller:
            return usual(*what, **how)
        asked.append(what)
        raise socket.gaierror

    with patch.object(socket, "getaddrinfo", look_up):
        function(*arguments)
    return bool(asked)

"""Which Ray cluster to join, if any."""

import os
import socket
from typing import Any

from fedsim.errors import FederationError, InputError

RUN_ON_A_NODE = (
    "Run the command on a node of the cluster, with --address HOST:PORT of its head; or send it "
    "there with `ray job submit`."
)


def resolve_address(ray: Any, given: str | None) -> str | None:
    """HOST:PORT of a head that is listening, or None for a private Ray.

    Ray itself would keep trying for many minutes where nothing listens.
    """
    inherited = os.environ.get("RAY_ADDRESS", "").strip()
    address = inherited if not given or (given == "auto" and inherited) else given
    origin = " (from RAY_ADDRESS)" * (address != given)
    if address in ("", "local"):
        return None
    if "://" in address:
        raise InputError(
            f"'{address}'{origin} is for Ray Client or the dashboard, through which a coordinator "
            f"cannot run. {RUN_ON_A_NODE}"
        )
    if address == "auto":
        return _running_here(ray)
    if not _is_listening(address):
        raise FederationError(
            f"No Ray answers at '{address}'{origin}. Give HOST:PORT of a running head, or "
            '"local" for a private Ray.'
        )
    return address


def is_loopback(address: str) -> bool:
    return address.startswith(("127.", "localhost"))


def _running_here(ray: Any) -> str:
    """The cluster that this machine has a node of."""
    services = ray._private.services
    latest = services.find_bootstrap_address(None)
    found = sorted(filter(_is_listening, {latest, *services.find_gcs_addresses()} - {None}))
    if latest in found or len(found) == 1:
        return str(latest if latest in found else found[0])
    how_many = f"Several Rays run here, at {', '.join(found)}" if found else "No Ray runs here"
    raise FederationError(f"{how_many}. In place of 'auto', give HOST:PORT of a running head.")


def _is_listening(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=20).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True

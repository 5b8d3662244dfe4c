"""The folder in which a site keeps what must outlast a run, a reboot and an upgrade."""

import os
from pathlib import Path

from platformdirs import user_state_path

STATE_VARIABLE = "FEDSIM_STATE"


def state_location() -> Path:
    """Whoever gives a site's process another home must pass this on, in `STATE_VARIABLE`."""
    chosen = os.environ.get(STATE_VARIABLE)
    return Path(chosen).expanduser().absolute() if chosen else user_state_path("fedsim")


def state_folder(name: str) -> Path:
    """A part of it that only this user can read."""
    folder = state_location() / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.chmod(0o700)
    return folder

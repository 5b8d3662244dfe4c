"""Federated causal mediation analysis with survival outcomes.

The names in `__all__` and in `fedsim.plugins` are the public interface. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedsim.errors import DisclosureError, FederationError, FedsimError, InputError
from fedsim.usercode.shadowing import import_own_estimators

import_own_estimators()

if TYPE_CHECKING:
    from fedsim.api import analyze, check
    from fedsim.auditing.audit import audit
    from fedsim.results.result import Result

    __version__: str

__all__ = [
    "DisclosureError",
    "FederationError",
    "FedsimError",
    "InputError",
    "Result",
    "analyze",
    "audit",
    "check",
]

_HOMES = {"analyze": "api", "check": "api", "audit": "auditing.audit", "Result": "results.result"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line and site actors start quickly."""
    if name == "__version__":
        return import_module("importlib.metadata").version("fedsim-mediation")
    if name == "plugins":
        return import_module("fedsim.plugins")
    if name not in _HOMES:
        raise AttributeError(f"module 'fedsim' has no attribute {name!r}")
    return getattr(import_module(f"fedsim.{_HOMES[name]}"), name)

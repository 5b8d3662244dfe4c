"""The defaults that follow from other keys: from `privacy.epsilon`, and from `data.target`."""

from collections.abc import Mapping
from typing import Any

from fedsim.kernel.policy import DEFAULT_DELTA

PRIVATE_ANALYSIS = {"estimators": ["onestep"], "effects": ["nie1", "total"], "curves": False}


_DEFAULTS: dict[str, dict[str, Any]] = {
    "analysis": PRIVATE_ANALYSIS,
    "data": {"decimal": "."},  # or else one cell could decide how all others are read
    "privacy": {"delta": DEFAULT_DELTA},
}


def with_private_defaults(settings: Any) -> Any:
    privacy = settings.get("privacy") if isinstance(settings, Mapping) else None
    if not isinstance(privacy, Mapping) or privacy.get("epsilon") is None:
        return settings
    tables = {section: settings.get(section, {}) for section in _DEFAULTS}
    filled = {x: {**_DEFAULTS[x], **own} for x, own in tables.items() if isinstance(own, Mapping)}
    return {**settings, **filled}


WITHOUT_TARGET = {"weights": "size"}
"""Where the answer is for all patients together, every patient counts alike."""


def with_default_weights(settings: Any) -> Any:
    if not isinstance(settings, Mapping):
        return settings
    data = settings.get("data", {})
    analysis = settings.get("analysis", {})
    if not (isinstance(data, Mapping) and isinstance(analysis, Mapping)):
        return settings
    if data.get("target") not in (None, ""):
        return settings
    return {**settings, "analysis": {**WITHOUT_TARGET, **analysis}}

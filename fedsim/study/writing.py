"""Settings as TOML text."""

import json
import re
from collections.abc import Mapping
from typing import Any


def to_toml(settings: Mapping[str, Any]) -> str:
    lines = [
        f"{_key(k)} = {toml_value(v)}" for k, v in settings.items() if not isinstance(v, Mapping)
    ]
    for name, section in settings.items():
        if isinstance(section, Mapping) and section:
            lines += ["", f"[{_key(name)}]"]
            lines += [f"{_key(k)} = {toml_value(v)}" for k, v in section.items() if v != {}]
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {toml_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)

"""The lines of a study file that mend a site's data, as messages show them."""

import json
import re
from collections.abc import Iterable, Mapping

from fedsim.tables.labels import as_number


def for_site(site: str, key: str, column: str, value: str) -> str:
    """Such as "under [data.sites.lyon] add `multiply.age = 12`"."""
    return f"under [data.sites.{_key(site)}] add `{key}.{_key(column)} = {value}`"


def recoding(site: str, column: str, changes: Mapping[str, str]) -> str:
    pairs = ", ".join(f"{_key(old)} = {literal(new)}" for old, new in changes.items())
    return for_site(site, "recode", column, f"{{ {pairs} }}")


def missing_codes(column: str, codes: Iterable[str]) -> str:
    return f"under [variables] add `missing.{_key(column)} = [{', '.join(map(literal, codes))}]`"


def site_table(site: str) -> str:
    return f"`[data.sites.{_key(site)}]`"


def literal(label: str) -> str:
    return label if as_number(label) is not None else json.dumps(label, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)

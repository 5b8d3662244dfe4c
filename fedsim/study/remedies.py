"""The lines of a study file that mend a site's data, as messages show them."""

import json
import re
from collections.abc import Iterable, Mapping

from fedsim.tables.labels import as_number


def for_site(site: str, key: str, column: str, value: str) -> str:
    """Such as "under [data.sites.lyon] add `multiply.age = 12`"."""
    return f"under [data.sites.{as_key(site)}] add `{key}.{as_key(column)} = {value}`"


def renaming(site: str, column: str) -> str:
    """The sentence for a column that a site lacks."""
    line = for_site(site, "columns", column, '"ITS NAME"')
    return f"Correct the study; or if it has another name there, {line}."


def recoding(site: str, column: str, changes: Mapping[str, str]) -> str:
    pairs = ", ".join(f"{as_key(old)} = {literal(new)}" for old, new in changes.items())
    return for_site(site, "recode", column, f"{{ {pairs} }}")


def missing_codes(column: str, codes: Iterable[str]) -> str:
    return f"under [variables] add `missing.{as_key(column)} = [{', '.join(map(literal, codes))}]`"


def site_table(site: str) -> str:
    return f"`[data.sites.{as_key(site)}]`"


def literal(label: str) -> str:
    return label if as_number(label) is not None else json.dumps(label, ensure_ascii=False)


def as_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def merging(groups: Mapping[str, Iterable[str]]) -> str:
    """Such as "under [data] add `merge = { others = ["702", "703"] }`"."""
    lists = (
        f"{as_key(name)} = {json.dumps(list(x), ensure_ascii=False)}" for name, x in groups.items()
    )
    return f"under [data] add `merge = {{ {', '.join(lists)} }}`"


def windowed(column: str) -> str:
    return (
        f"under [derive] add `NEW_NAME = {{ column = {json.dumps(column, ensure_ascii=False)}, "
        "window = [FROM, TO] }`"
    )


def unweighted(site: str) -> str:
    return f"under [data.sites.{as_key(site)}] add `unweighted = true`"


def unfiltered(site: str) -> str:
    return f"under [data.sites.{as_key(site)}] add `where = {{}}`"


def too_late(is_after_start: bool, latest: float, has_visits: bool) -> str:
    """The rest of a sentence on a column that was measured after `latest`, with the remedy."""
    if not is_after_start:
        return (
            "but a covariate must be known at the start, since treatment can change what comes "
            "later; take it from a `window` that ends at 0"
        )
    if has_visits:
        return (
            f"which is after its visit at {latest:g}; take it from a `window` that ends by then, "
            "or make the visit later"
        )
    known = f"after the landmark at {latest:g}" if latest else "and the study has no landmark"
    return (
        f"{known}, so only those who lived on could have it; set `followup.landmark` to the "
        "latest time of measurement, or take it from an earlier `window`"
    )

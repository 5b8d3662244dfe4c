"""Guessing each column's role from its name, where its values allow that."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import tomli_w

from fedsim import limits
from fedsim.tables.labels import fold
from fedsim.tables.values import Values

_NAMES = {  # what a column of each role is called, as words
    "site": "site|country|region|cent(er|re)|hospital|clinic|trial|study|institution|cohort",
    "treatment": "treat(ment|ed)?|arm|drug|expos(ure|ed)|rx|trt(0?1)?[pa]?n?",
    "event": "event|status|died|death|dead|switch(ed)?|failure|cnsr|cens(or(ed)?)?",
    "time": "time|days|weeks|months?|years|surv(ival)?|follow ?up|fu ?time|aval",
    "mediator": "mediator|respon(se|der)",
    "id": "id|(patient|subject|participant|pat)( ?(id|no|number))?|u?subjid",
}


_QUALIFIERS = "id|name|code|no|number|group|arm|assigned|random(i[sz]ed)?|os|flag|time|days|months"

_CDISC = {  # ADaM's, in the order of preference
    "site": ("siteid",),
    "treatment": ("trt01p", "trtp", "trt01a", "trta", "arm"),
    "event": ("cnsr",),
    "id": ("usubjid",),
}


UNKNOWN = "FILL IN"


def named_for(role: str, names: list[str]) -> str:
    """The one column with the role's very name; or else the one with it beside a word like "id"."""
    exact = f"({_NAMES[role]})"
    for pattern in (exact, f"(({_QUALIFIERS}) ?)?{exact}( ?({_QUALIFIERS}))?"):
        found = [name for name in names if re.fullmatch(pattern, re.sub(r"[_.-]", " ", fold(name)))]
        if found:
            return found[0] if len(found) == 1 else UNKNOWN
    return UNKNOWN


@dataclass(frozen=True)
class Profile:
    values: Values
    levels: list[str] | None  # the common ones, if there are few in all
    distinct: int

    def describe(self) -> str:
        if self.levels is not None:
            listing = f": {', '.join(self.levels[:12])}" if self.levels else ""
            return f"{self.distinct} values{listing}"
        kinds = {"number": "numbers", "mixed": "numbers mixed with words"}
        return kinds.get(self.values.kind, "dates, identifiers or free text")


def profile(values: Values, min_cell: int) -> Profile:
    found = values.levels(limits.CATEGORIES)
    if found is None:
        return Profile(values, None, limits.CATEGORIES + 1)
    counts = np.bincount(found.codes[found.codes >= 0])
    common = [
        values.spelling(x) for x, n in zip(found.labels, counts, strict=True) if n >= min_cell
    ]
    return Profile(values, sorted(common), len(counts))


def as_toml(value: object) -> str:
    """One value on one line, for a template whose comments a TOML writer would not keep."""
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").strip()


def _suits(role: str, column: Profile) -> bool:
    if role in ("treatment", "event"):  # which may have a further arm, or a competing event
        return 2 <= column.distinct <= 3
    if role == "time":
        return column.values.kind == "number" and column.distinct > 2
    if role == "id":
        return not column.levels or column.distinct > limits.CATEGORIES / 2
    return role == "mediator" or (bool(column.levels) and column.distinct > 1)


def guess_roles(columns: Mapping[str, Profile]) -> dict[str, str]:
    """By role. CDISC's standard names come first."""
    guess: dict[str, str] = {}
    by_name = {fold(name): name for name in columns}
    is_cdisc = "usubjid" in by_name
    for role in _NAMES:
        standard = [by_name[x] for x in _CDISC.get(role, ()) if is_cdisc and x in by_name]
        fitting = [n for n, c in columns.items() if n not in guess.values() and _suits(role, c)]
        guess[role] = standard[0] if standard else named_for(role, fitting)
    if is_cdisc and "cnsr" not in by_name and fold(guess["time"]) == "aval":
        guess["time"] = UNKNOWN  # outside a table of times to event, it is a measurement
    return guess

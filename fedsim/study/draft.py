"""Drafting a study file from a table. It copies column names and common labels only."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

from fedsim import limits
from fedsim.errors import printable
from fedsim.study.schema import STUDY_FORMAT, Privacy
from fedsim.tables.files import read_table
from fedsim.tables.labels import fold
from fedsim.tables.table import FileOptions
from fedsim.tables.values import Values, parse_values

_NAMES = {  # what a column of each role is called, as words
    "site": "site|country|region|cent(er|re)|hospital|clinic|trial|study|institution|cohort",
    "treatment": "treat(ment|ed)?|arm|drug|expos(ure|ed)|rx|trt(0?1)?[pa]?n?",
    "event": "event|status|died|death|dead|switch(ed)?|failure|cnsr|cens(or(ed)?)?",
    "time": "time|days|weeks|months?|years|surv(ival)?|follow ?up|fu ?time|aval",
    "mediator": "mediator|respon(se|der)",
    "id": "id|(patient|subject|participant|pat)( ?(id|no|number))?|u?subjid",
}
_QUALIFIERS = "id|name|code|no|number|group|arm|assigned|random(i[sz]ed)?|os|flag|time|days|months"
_UNKNOWN = "FILL IN"


@dataclass(frozen=True)
class _Column:
    values: Values
    levels: list[str] | None  # the common ones, if there are few in all
    distinct: int

    def describe(self) -> str:
        if self.levels is not None:
            return f"{self.distinct} values" + f": {', '.join(self.levels[:12])}" * bool(
                self.levels
            )
        kinds = {"number": "numbers", "mixed": "numbers mixed with words"}
        return kinds.get(self.values.kind, "dates, identifiers or free text")


def draft_study(table: Path, relative_path: str, options: FileOptions) -> str:
    frame = read_table(table, (), options).frame
    columns = {str(name): _profile(parse_values(cells)) for name, cells in frame.items()}
    guess: dict[str, str] = {}
    for role in _NAMES:
        fitting = [n for n, c in columns.items() if n not in guess.values() and _suits(role, c)]
        guess[role] = _named_for(role, fitting)
    sites = columns[guess["site"]].levels if guess["site"] in columns else None
    others = [
        n
        for n, c in columns.items()
        if n not in guess.values() and (c.levels or c.values.kind == "number")
    ]
    quoted = {role: _as_toml(name) for role, name in guess.items()}
    listing = "\n".join(f"#   {name}: {column.describe()}" for name, column in columns.items())
    return f"""\
# A draft: a role is filled in only where one column is named for it. Check every line, then run
# `fedsim check` on it.
# The table's columns:
{printable(listing)}
format = {STUDY_FORMAT}

[data]
file = {_as_toml(relative_path)}
site = {quoted["site"]}
target = {_as_toml(sites[0] if sites else _UNKNOWN)}  # all other sites are sources

[variables]
{"# " * (guess["id"] == _UNKNOWN)}id = {quoted["id"]}  # finds repeats; never leaves a site
treatment = {quoted["treatment"]}
{_coding("treated", columns.get(guess["treatment"]))}
mediators = [{quoted["mediator"]}]  # measured after treatment, by the landmark
time = {quoted["time"]}  # or start_date and end_date
event = {quoted["event"]}
{_event_coding(guess["event"], columns.get(guess["event"]))}
# competing_value = 2  # an event that rules out the one of interest
# List only what was measured before treatment. Candidates:
#   {_as_toml(others)}
covariates = []

[followup]
# landmark = 30  # when the mediator is known, if that is after time zero
early_events = "include"  # events before the landmark count; "exclude" drops those patients
grid = {_as_toml(_grid(columns.get(guess["time"])))}  # interval ends; the last is the horizon
# unit = "days"  # of the time column, for the wording of the answer

[analysis]
preset = "auto"
estimators = ["onestep", "tmle"]
"""


def _named_for(role: str, names: list[str]) -> str:
    """The one column with the role's very name; or else the one with it beside a word like "id"."""
    exact = f"({_NAMES[role]})"
    for pattern in (exact, f"(({_QUALIFIERS}) ?)?{exact}( ?({_QUALIFIERS}))?"):
        found = [name for name in names if re.fullmatch(pattern, re.sub(r"[_.-]", " ", fold(name)))]
        if found:
            return found[0] if len(found) == 1 else _UNKNOWN
    return _UNKNOWN


def _as_toml(value: object) -> str:
    """One value on one line, for a template whose comments a TOML writer would not keep."""
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").strip()


def _profile(values: Values) -> _Column:
    found = values.levels(limits.CATEGORIES)
    if found is None:
        return _Column(values, None, limits.CATEGORIES + 1)
    counts = np.bincount(found.codes[found.codes >= 0])
    common = [
        values.spelling(x)
        for x, n in zip(found.labels, counts, strict=True)
        if n >= Privacy().min_cell
    ]
    return _Column(values, sorted(common), len(counts))


def _suits(role: str, column: _Column) -> bool:
    if role in ("treatment", "event"):
        return column.distinct == 2
    if role == "time":
        return column.values.kind == "number" and column.distinct > 2
    if role == "id":
        return column.levels is None
    return role == "mediator" or bool(column.levels)


def _event_coding(name: str, column: _Column | None) -> str:
    if re.search("cnsr|cens", fold(name)):
        return f'event_value = "{_UNKNOWN}"  # 0, if 1 means censored'
    return _coding("event_value", column)


def _coding(key: str, column: _Column | None) -> str:
    if column is None or set(column.levels or ()) <= {"0", "1"}:
        return f'# {key} = "..."  # needed unless the column is 0/1, true/false or yes/no'
    return f'{key} = "{_UNKNOWN}"  # one of: {printable(", ".join(column.levels or ()))}'


def _grid(column: _Column | None) -> list[float]:
    """Up to four round steps, to about the median follow-up."""
    median = float(np.nanmedian(column.values.numbers)) if column else 0.0
    if not median > 0:
        return []
    whole = column is not None and bool((np.nan_to_num(column.values.numbers) % 1 == 0).all())
    step = max(float(f"{median / 4:.1g}"), 1.0 if whole else 0.0)
    points = [
        round(step * count, 10) for count in range(1, 5) if step * count <= median or count == 1
    ]
    return [int(point) if point.is_integer() else point for point in points]

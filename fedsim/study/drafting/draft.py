"""The text of a drafted study file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedsim.errors import printable
from fedsim.kernel.policy import Policy, strictest
from fedsim.study.drafting.long_tables import LongTable, find_long_table
from fedsim.study.drafting.private import private_draft
from fedsim.study.drafting.roles import UNKNOWN, Profile, as_toml, guess_roles, profile
from fedsim.study.remedies import as_key
from fedsim.study.schema import STUDY_FORMAT, Privacy
from fedsim.tables.files import read_table
from fedsim.tables.labels import fold
from fedsim.tables.table import FileOptions
from fedsim.tables.values import parse_values

# Patients, on average. Most centres of that size have too few to serve even in a pool.
_SMALL_CENTRE = 20
_FROM_CDISC_TABLE = """\
# For a mediator from another table:
# [data.tables.findings]
# file = "FILL IN"
# where = { PARAMCD = "FILL IN", ANL01FL = "Y" }
# row_time = "ADY"
#
# [derive]
# mediator = { table = "findings", column = "AVAL", window = [2, 84] }

"""

_FROM_OTHER_ROWS = """\
# For another kind of event, by some time, as the mediator:
# [data.tables.others]
# where = {{ {kind} = "FILL IN", {event} = 1 }}
#
# [derive]
# mediator = {{ table = "others", column = {time}, by = 30 }}

"""


def draft_study(
    table: Path, relative_path: str, options: FileOptions, policy: Policy | None = None
) -> str:
    """A draft is passed around, so it shows no more than the table's `policy` lets a run show."""
    policy = strictest(Privacy().policy, policy or Policy())
    frame = read_table(table, (), options).frame
    if policy.demands_privacy:
        return private_draft([str(name) for name in frame], relative_path, policy)
    columns = {
        str(name): profile(parse_values(cells), policy.min_cell) for name, cells in frame.items()
    }
    guess = guess_roles(columns)
    long = find_long_table(columns, guess)
    others = [
        name
        for name, column in columns.items()
        if name not in (*guess.values(), *long.where, long.row_time)
        and (column.levels or column.values.kind == "number")
    ]
    quoted = {role: as_toml(name) for role, name in guess.items()}
    listing = "\n".join(f"#   {name}: {column.describe()}" for name, column in columns.items())
    course = _course(guess, long)
    grid = as_toml(_grid(columns.get(guess["time"])))
    sheet = f"sheet = {as_toml(options.sheet)}\n" if options.sheet else ""
    return f"""\
# A draft: a role is filled in only where one column is named for it. Check every line, then run
# `fedsim check` on it.
# The table's columns:
{printable(listing)}

format = {STUDY_FORMAT}

[data]
file = {as_toml(relative_path)}
{sheet}{_sites(guess, columns)}{_rows(long)}
{course.derive}[variables]
{"# " * (guess["id"] == UNKNOWN)}id = {quoted["id"]}  # finds repeats; never leaves a site
treatment = {quoted["treatment"]}
{_arms(columns.get(guess["treatment"]))}
{course.mediators}
{_followup_columns(guess["time"], columns)}
event = {quoted["event"]}
{_event_coding(guess["event"], columns.get(guess["event"]))}
# competing_value = 2  # an event that rules out the one of interest
# List only what was measured before treatment. Candidates:
#   {as_toml(others)}
covariates = []

[followup]
{course.landmark}grid = {grid}  # interval ends; the last is the horizon
# unit = "days"  # of the time column, for the wording of the answer

[analysis]
preset = "auto"
estimators = ["onestep", "tmle"]
"""


def _sites(guess: Mapping[str, str], columns: Mapping[str, Profile]) -> str:
    name = guess["site"]
    if name == UNKNOWN:
        return f'# site = "{UNKNOWN}"  # without a column of sites, the table is one cohort\n'
    column = columns[name]
    patients = len(column.values.numbers)
    if guess["id"] != UNKNOWN:
        both = np.column_stack([column.values.numbers, columns[guess["id"]].values.numbers])
        patients = len(np.unique(both, axis=0))
    if patients < _SMALL_CENTRE * column.distinct:
        return (
            f"# site = {as_toml(name)}  # its centres are small, so the table is taken as one "
            "cohort\n"
        )
    first = as_toml(column.levels[0] if column.levels else UNKNOWN)
    return (
        f"site = {as_toml(name)}\n"
        f"# target = {first}  # without a target, the answer is for all sites together\n"
    )


def _rows(long: LongTable) -> str:
    text = ""
    if long.where:
        chosen = {name: x[0] if len(x) == 1 else UNKNOWN for name, x in long.where.items()}
        pairs = ", ".join(f"{as_key(name)} = {as_toml(value)}" for name, value in chosen.items())
        choices = "".join(f"; one of: {', '.join(x)}" for x in long.where.values() if len(x) > 1)
        text += f"where = {{ {pairs} }}  # the rows to keep{printable(choices)}\n"
    if long.row_time:
        text += (
            f"row_time = {as_toml(long.row_time)}  # several rows a patient: covariates from the "
            "first, outcome from the last\n"
        )
    return text


class _Course(NamedTuple):
    """The lines that say what the mediators are, and when they are known."""

    derive: str
    mediators: str
    landmark: str


def _course(guess: Mapping[str, str], long: LongTable) -> _Course:
    if long.windows and long.changing:
        return _visits(guess["mediator"], long)
    derive = ""
    mediator = guess["mediator"]
    if mediator == UNKNOWN and fold(guess["id"]) == "usubjid":
        derive = _FROM_CDISC_TABLE
    elif mediator == UNKNOWN and (kinds := [x for x in long.where if len(long.where[x]) > 1]):
        derive = _FROM_OTHER_ROWS.format(
            kind=as_key(kinds[0]), event=as_key(guess["event"]), time=as_toml(guess["time"])
        )
    return _Course(
        derive,
        f"mediators = [{as_toml(mediator)}]  # measured after treatment, by the landmark",
        "# landmark = 30  # when the mediator is known, if that is after time zero\n"
        'early_events = "include"  # events before the landmark count; "exclude" drops those '
        "patients\n",
    )


def _visits(mediator: str, long: LongTable) -> _Course:
    standard = [name for name in long.changing if fold(name) == "aval"]
    known = [mediator] if mediator in long.changing else standard or long.changing
    column = known[0] if len(known) == 1 else UNKNOWN
    derive = f"[derive]  # what changes between rows: {printable(', '.join(long.changing))}\n"
    visits = "visits = [\n"
    for number, window in enumerate(long.windows, start=1):
        ends = [int(end) if end.is_integer() else round(end, 10) for end in window]
        derive += f"mediator{number} = {{ column = {as_toml(column)}, window = {ends} }}\n"
        visits += f'    {{ time = {ends[1]}, mediators = ["mediator{number}"] }},\n'
    return _Course(derive + "\n", visits + "]", "")


def _followup_columns(time: str, columns: Mapping[str, Profile]) -> str:
    by_name = {fold(name): name for name in columns}
    ends = [by_name[name] for name in ("eosdt", "rfendt", "trtedt") if name in by_name]
    if time == UNKNOWN and "trtsdt" in by_name and ends:
        return f"start_date = {as_toml(by_name['trtsdt'])}\nend_date = {as_toml(ends[0])}"
    return f"time = {as_toml(time)}  # or start_date and end_date"


def _arms(column: Profile | None) -> str:
    control = f'\ncontrol = "{UNKNOWN}"  # the arm to compare with'
    return _coding("treated", column) + control * bool(column and column.distinct > 2)


def _event_coding(name: str, column: Profile | None) -> str:
    if fold(name) == "cnsr":
        return "event_value = 0  # in CDISC's standard, any other value is censoring"
    if re.search("cnsr|cens", fold(name)):
        return f'event_value = "{UNKNOWN}"  # 0, if 1 means censored'
    return _coding("event_value", column)


def _coding(key: str, column: Profile | None) -> str:
    if column is None or set(column.levels or ()) <= {"0", "1"}:
        return f'# {key} = "..."  # needed unless the column is 0/1, true/false or yes/no'
    return f'{key} = "{UNKNOWN}"  # one of: {printable(", ".join(column.levels or ()))}'


def _grid(column: Profile | None) -> list[float]:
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

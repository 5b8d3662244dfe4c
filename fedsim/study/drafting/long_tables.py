"""Noticing a table with several rows a patient: which rows to keep, and when they were measured."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import pandas as pd

from estimators.arrays import FloatArray
from fedsim.study.drafting.roles import UNKNOWN, Profile
from fedsim.tables.labels import fold

# In the order of preference. CDISC's names come first.
_ROW_TIMES = (
    "ady",
    r"t?start(_?(time|day))?",
    r"(visit|study)?_?(day|week|month|year)s?",
    r"visit_?time|t",
)
_KINDS_OF_ROW = r"paramcd|\w*testcd|e?type|(event|outcome)_?type|endpoint|param(eter)?|test|measure"
_POPULATION_FLAGS = ("ittfl", "anl01fl")
_MOST_KINDS = 20  # of row, in a column that is not named for it
_MOST_VISITS = 2  # in a draft
_MOST_PATIENTS = 0.5  # whom a visit must have


@dataclass
class LongTable:
    """`changing` are the other columns that change within patients, once rows are selected."""

    where: dict[str, list[str]] = field(default_factory=dict)  # each column's common values
    row_time: str | None = None
    changing: list[str] = field(default_factory=list)
    windows: list[tuple[float, float]] = field(default_factory=list)


def find_long_table(columns: Mapping[str, Profile], guess: Mapping[str, str]) -> LongTable:
    found = LongTable()
    values = pd.DataFrame({name: column.values.numbers for name, column in columns.items()})
    for name, column in columns.items():
        if fold(name) in _POPULATION_FLAGS and "yes" in (column.levels or ()):
            found.where[name] = ["Y"]
            values = values[values[name] == 1]
    identifier = guess["id"]
    if identifier == UNKNOWN:
        return found
    patient = [identifier, *[guess["site"]] * (guess["site"] != UNKNOWN)]
    if kind := _kind_of_row(values, patient, columns):
        found.where[kind] = columns[kind].levels or []
        values = values[values[kind] == values[kind].mode()[0]]
    found.changing = [name for name in _changing(values, patient) if name not in found.where]
    timed = [name for name in found.changing if columns[name].values.kind == "number"]
    found.row_time = next(
        (name for form in _ROW_TIMES for name in timed if re.fullmatch(form, fold(name))), None
    )
    if found.changing and found.row_time is None:
        found.row_time = guess["time"] if guess["time"] in timed else UNKNOWN
    if found.row_time in values:
        found.windows = _windows(
            values[found.row_time].to_numpy(), values.groupby(patient).ngroup()
        )
    found.changing = [
        x for x in found.changing if x not in (found.row_time, guess["time"], guess["event"])
    ]
    return found


def _changing(values: pd.DataFrame, patient: list[str]) -> list[str]:
    counts = values.groupby(patient).nunique()
    return [str(name) for name in counts if (counts[name] > 1).any()]


def _kind_of_row(
    values: pd.DataFrame, patient: list[str], columns: Mapping[str, Profile]
) -> str | None:
    """A column named as such; or one of labels, of which each patient has each once."""
    named = [x for x in columns if columns[x].levels and re.fullmatch(_KINDS_OF_ROW, fold(x))]
    changing = _changing(values, patient)
    named = [name for name in named if name in changing or fold(name) == "paramcd"]
    unique = (
        name
        for name in changing
        if columns[name].values.kind == "text"
        and columns[name].levels
        and columns[name].distinct <= _MOST_KINDS
        and not re.search("visit", fold(name))
        and not values.duplicated([*patient, name]).any()
    )
    return min(named, key=lambda name: fold(name) != "paramcd") if named else next(unique, None)


def _windows(times: FloatArray, patient: pd.Series) -> list[tuple[float, float]]:
    """Around the usual times of the first visits after the start, to halfway to their
    neighbours."""
    rows = pd.DataFrame({"patient": patient.to_numpy(), "time": times}).query("time > 1e-9")
    rows = rows.drop_duplicates()
    by_visit = rows.time.groupby(rows.groupby("patient").time.rank())
    is_common = by_visit.size() >= _MOST_PATIENTS * patient.nunique()
    usual = [0.0, *by_visit.median()[is_common].iloc[: _MOST_VISITS + 1]]
    if len(usual) < 2:
        return []
    usual.append(2 * usual[-1] - usual[-2])
    edges = [float(f"{(a + b) / 2:.2g}") for a, b in pairwise(usual)]
    starts = [edges[0], *(edge + _step(edge) for edge in edges[1:])]
    return list(zip(starts, edges[1:], strict=False))[:_MOST_VISITS]


def _step(edge: float) -> float:
    """Windows include their ends, so the next starts a little later."""
    return 1.0 if edge >= 20 else 0.01

"""From a site's table to its rows in a private run, where each row is read by itself.

No cell decides how another is read, and none stops the run. A row that cannot be used is left out,
and a value that cannot is blank. Only the header can be a problem.
"""

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray
from estimators.private.marginals import Domain
from fedsim.errors import InputError
from fedsim.intake.instructions import Mending, PublicDomains, Reading
from fedsim.intake.mending import FACTOR_ERROR, holding, selected
from fedsim.intake.reading import Intake
from fedsim.intake.records import BEFORE_LANDMARK, Course, Records
from fedsim.study import remedies
from fedsim.tables.labels import BLANKS, as_number, label
from fedsim.tables.table import Table
from fedsim.tables.values import Values, finite_numbers

UNUSABLE = "blank or unknown treatment, time or event"
UNREADABLE = (
    "its file cannot be read. In a private run the reason stays at the site, since it may quote "
    "rows: have the site run `fedsim check` on its own file, without `privacy.epsilon`."
)


def private_records(
    site: str, table: Table, reading: Reading, mending: Mending, domains: PublicDomains
) -> Records:
    """`table` has been mended, but not multiplied. Rows that `where` drops are not counted, since
    a patient may have several."""
    _require(site, table, mending, list(mending.where))
    table = table.take(selected(table, mending.where))
    is_target = site in reading.only_in_target
    time = "".join(reading.time)  # one column, or none
    frame = table.frame
    has_outcome = site in domains.outcome_sources and (reading.event in frame or time in frame)
    wanted = domains.covariates if is_target else (*domains.covariates, *domains.mediators)
    has_arms = bool(reading.treatment) and not is_target
    needed = [x.name for x in wanted] + [reading.treatment] * has_arms
    _require(site, table, mending, needed + [reading.event, time] * has_outcome)
    course = Course(_arms(table, reading) if has_arms else None)
    if has_outcome:
        if problem := Intake(site, reading, mending).named_for_censoring():
            raise InputError(problem)
        course.event = _zero_or_one(table, reading.event, reading.event_values)
    if has_outcome or (reading.landmark is not None and time in frame):
        course.time = _numbers(table, time, mending)
        course.time[course.time < 0] = np.nan
    unusable = np.zeros(len(frame), dtype=bool)
    for role in (course.arm, course.time if has_outcome else None, course.event):
        unusable |= False if role is None else np.isnan(role)
    early = np.zeros(len(frame), dtype=bool)
    if course.time is not None and reading.landmark is not None:
        early = ~unusable & (course.time <= reading.landmark)
    keep = ~unusable & ~early
    kept = course.take(keep)
    records = Records(kept.arm, kept.time, kept.event, rows=int(keep.sum()))
    records.left_out = {UNUSABLE: unusable, BEFORE_LANDMARK: early}
    for domain in wanted:
        values, clipped = _within(domain, table, mending)
        records.variables[domain.name] = values.take(keep)
        records.clipped[domain.name] = clipped[keep]
    return records


def coded(values: Values, domain: Domain) -> FloatArray:
    """As a `Domain` describes them."""
    if domain.levels is None or not values.is_numeric:
        return values.numbers
    matches = values.numbers == np.array(domain.levels, dtype=float)[:, None]
    return np.where(values.blank, np.nan, matches.argmax(axis=0))


def _require(site: str, table: Table, mending: Mending, needed: list[str]) -> None:
    for name in (name for name in needed if name not in table.frame):
        own = mending.columns.get(name, name)
        raise InputError(f"column '{own}' is missing. {remedies.renaming(site, name)}")


def _within(domain: Domain, table: Table, mending: Mending) -> tuple[Values, BoolArray]:
    """The values, and which of them were clipped."""
    if domain.levels is None:
        numbers = _numbers(table, domain.name, mending)
        outside = (numbers < domain.low) | (numbers > domain.high)
        return Values("number", numbers.clip(domain.low, domain.high)), outside
    as_numbers = [as_number(level) for level in domain.levels]
    are_numbers = None not in as_numbers
    values = np.full(len(table.frame), np.nan)
    for place, level in enumerate(domain.levels):
        values[_is_one_of(table, domain.name, [level])] = (
            as_numbers[place] if are_numbers else place
        )
    found = Values("number", values) if are_numbers else Values("text", values, domain.levels)
    return found, np.zeros(len(values), dtype=bool)


def _arms(table: Table, reading: Reading) -> FloatArray:
    treated = (reading.treated,) if reading.treated else ()
    if reading.control is None:
        return _zero_or_one(table, reading.treatment, treated)
    arms = [
        _is_one_of(table, reading.treatment, x) for x in ([*treated] or ["1"], [reading.control])
    ]
    return np.select(arms, [1.0, 0.0], np.nan)


def _zero_or_one(table: Table, name: str, ones: tuple[str, ...]) -> FloatArray:
    """Where the study names no value, only 0 and 1 are known."""
    zero = ~_is_one_of(table, name, [""]) if ones else _is_one_of(table, name, ["0"])
    return np.select([_is_one_of(table, name, [*ones] or ["1"]), zero], [1.0, 0.0], np.nan)


def _is_one_of(table: Table, name: str, labels: list[str]) -> BoolArray:
    return holding(labels, table.frame[name], table.codes.get(name))


def _numbers(table: Table, name: str, mending: Mending) -> FloatArray:
    column = table.codes.get(name, table.frame[name])
    if column.dtype.kind in "iuf":
        numbers = finite_numbers(column)
    else:
        places, distinct = pd.factorize(column)
        found = [None if text in BLANKS else as_number(text) for text in map(label, distinct)]
        numbers = np.array([*found, None], dtype=float)[places]
    if name not in mending.multiply:
        return numbers
    product = numbers * mending.multiply[name]  # the factor's own rounding must not move a time
    rounded = product.round(3)
    return np.where(np.abs(product - rounded) <= FACTOR_ERROR * np.abs(product), rounded, product)

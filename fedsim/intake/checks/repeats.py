"""Patients who have several rows: as copies, or as one row an interval."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray, IntArray
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Course, Records
from fedsim.tables.labels import BLANKS

_FEWEST_PATTERNS = 20  # all of which would repeat evenly by chance once in a million
_NAME_THEM = 'To be sure, under [variables] add `id = "COLUMN"`'
_ONE_ROW = "Keep one row a patient, with the whole follow-up time"


def check_identifiers(
    frame: pd.DataFrame, reading: Reading, course: Course, analysed: BoolArray
) -> Iterator[str]:
    """Problems. The identifier is used here alone, and no part of it leaves the site."""
    cells = frame[str(reading.identifier)]
    if cells.dtype.kind not in "iuf":
        cells = cells.astype("string").str.strip()
        cells = cells.mask(cells.str.lower().isin(BLANKS))
    patient = pd.factorize(cells)[0]
    known = analysed & (patient >= 0)
    patients = len(np.unique(patient[known]))
    if patients == known.sum():
        return
    copies = course.time is None or len(_sizes([patient[known], course.time[known]])) == patients
    how, remedy = (
        ("are duplicated", "Keep one row a patient")
        if copies
        else ("have several times, as with one row an interval", _ONE_ROW)
    )
    yield f"patients repeat in column '{reading.identifier}': their rows {how}. {remedy}."


def _baseline(records: Records, reading: Reading) -> list[FloatArray]:
    arm = [] if records.arm is None else [records.arm]
    return [*(records.variables[name].numbers for name in reading.blocks[0]), *arm]


def has_equal_baselines(records: Records, reading: Reading) -> bool:
    """Whether any two rows of a source agree in their arm and covariates."""
    return len(_sizes(_baseline(records, reading))) < records.rows


def check_repeats(records: Records, reading: Reading) -> Iterator[str]:
    """Cautions, for a site without an identifier. Equal rows also arise by chance."""
    baseline = _baseline(records, reading)
    mediators = [
        x.numbers for name, x in records.variables.items() if name not in reading.blocks[0]
    ]
    time = records.time
    event = records.event
    outcome = [] if time is None or event is None else [time, event]
    if baseline and outcome and _has_runs(_keys(baseline), *outcome):
        yield _one_row_an_interval(reading)
        return
    if not baseline or (len(baseline) > 1 and len(_sizes(baseline)) == records.rows):
        return
    if _has_copies([*baseline, *mediators], outcome):
        yield (
            "patients seem to repeat, since far more rows are duplicates than chance explains. "
            f"That makes intervals too narrow. Keep one row a patient. {_NAME_THEM}"
        )
    elif outcome and _has_courses(_keys(baseline), *outcome):
        yield _one_row_an_interval(reading)


def _one_row_an_interval(reading: Reading) -> str:
    return (
        f"patients seem to repeat, with one row for each interval of '{reading.time[-1]}'. "
        f"{_ONE_ROW}, or name the time of each row in `data.row_time`. {_NAME_THEM}"
    )


def _has_runs(keys: IntArray, time: FloatArray, event: FloatArray) -> bool:
    """Whether neighbouring rows with a common baseline and a rising time seldom have an event
    before their last. A file that is merely sorted has as many there as anywhere."""
    goes_on = (keys[1:] == keys[:-1]) & (time[1:] > time[:-1])
    inner = event[:-1][goes_on]
    last = event[1:][goes_on & ~np.append(goes_on[1:], False)]
    if len(last) < _FEWEST_PATTERNS or last.sum() < _FEWEST_PATTERNS / 2:
        return False
    return bool(inner.mean() < 0.05 * last.mean() and goes_on.mean() > 0.2)


def _has_copies(features: list[FloatArray], outcome: list[FloatArray]) -> bool:
    """Whether nearly all patterns come in twos or threes; or whether rows that agree in their
    features also agree in their outcome much more often than similar rows do."""
    sizes = _sizes([*features, *outcome])
    if len(sizes) >= _FEWEST_PATTERNS and any((sizes % k == 0).mean() > 0.95 for k in (2, 3)):
        return True
    if not outcome:
        return False
    alike = _pairs(_sizes(features))
    twins = _pairs(sizes[sizes <= 4])
    expected = _twins_by_chance(features, outcome)
    chance = expected / max(alike, 1.0)
    beyond_chance = twins > expected + 5 * np.sqrt(expected * (1 - chance)) + 4
    return bool(beyond_chance and (twins > 4 * expected or twins > alike * (1 + chance) / 2))


def _twins_by_chance(features: list[FloatArray], outcome: list[FloatArray]) -> float:
    """Among rows that agree in their blanks, which may well follow from the outcome."""
    _, stratum = np.unique(_keys([1.0 * np.isnan(each) for each in features]), return_inverse=True)

    def pairs_by_stratum(columns: list[FloatArray]) -> FloatArray:
        keys = _keys([1.0 * stratum, *columns])
        _, first, sizes = np.unique(keys, return_index=True, return_counts=True)
        return np.bincount(stratum[first], sizes * (sizes - 1) / 2).astype(float)

    chances = pairs_by_stratum(outcome) / np.maximum(pairs_by_stratum([]), 1.0)
    return float(pairs_by_stratum(features) @ chances)


def _has_courses(keys: IntArray, time: FloatArray, event: FloatArray) -> bool:
    """Whether most rows with a common baseline form a course: they start at one time for all, have
    no time twice, and have no event before the last."""
    order = np.lexsort((time, keys))
    keys = keys[order]
    time = time[order]
    event = event[order]
    follows = np.append(False, keys[1:] == keys[:-1])
    group = np.cumsum(~follows) - 1
    sizes = np.bincount(group)
    first = time[~follows]
    several = sizes > 1
    if several.sum() < _FEWEST_PATTERNS or sizes[several].sum() < len(keys) / 2:
        return False
    breaks = follows & ((time == np.roll(time, 1)) | (np.roll(event, 1) > 0))
    starts, counts = np.unique(first[several], return_counts=True)
    course = (np.bincount(group, breaks) == 0) & (first == starts[counts.argmax()])
    return bool(course[several].mean() >= 0.7)


def _keys(columns: Sequence[np.ndarray]) -> IntArray:
    """A hash of each row."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        keys = (keys ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys.view(np.int64)


def _sizes(columns: Sequence[np.ndarray]) -> IntArray:
    """How many rows have each pattern."""
    return np.unique(_keys(columns), return_counts=True)[1]


def _pairs(sizes: IntArray) -> float:
    return float((sizes * (sizes - 1)).sum() / 2)

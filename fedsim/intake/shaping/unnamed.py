"""Several rows a patient in a table that the study takes to have one, as columns that it does not
name may show. They are read at the site for this alone."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from estimators.arrays import FloatArray, IntArray
from fedsim.intake.checks.repeats import has_equal_baselines
from fedsim.intake.mending import selected
from fedsim.intake.records import Records
from fedsim.intake.shaping.identifiers import number_patients
from fedsim.intake.shaping.tables import SiteTables
from fedsim.study import remedies
from fedsim.tables.labels import fold
from fedsim.tables.values import Values, parse_values

_IDENTIFIER = re.compile(r"id|(patient|subject|participant|pat)[ _.]?(id|no|number)?|u?subjid")
_START = re.compile(
    r"t?[ _.]?(start|begin|from)([ _.]?(time|days?|months?|years?))?|t0|time[ _.]?[01]"
)
_MANY = 0.1  # of the rows. With fewer, an identifier may merely have errors


def check_unnamed(tables: SiteTables, headers: Sequence[str], records: Records) -> Iterator[str]:
    """Cautions. An identifier is read only if some rows agree in their arm and covariates."""
    reading = tables.reading
    if reading.row_time or len(reading.time) > 1 or records.event is None:
        return
    used = {fold(tables.mending.columns.get(x, x)) for x in reading.columns_at(tables.site)}
    unused = [name for name in headers if fold(name) not in used]
    start = next((name for name in unused if _START.fullmatch(fold(name))), None)
    identifier = next((name for name in unused if _IDENTIFIER.fullmatch(fold(name))), None)
    if start is None and (identifier is None or not has_equal_baselines(records, reading)):
        return
    (time,) = reading.time
    table = tables.load([time, *tables.mending.where, *filter(None, (start, identifier))])
    if time not in table.frame or not set(tables.mending.where) <= set(table.frame):
        return
    frame = table.frame[selected(table, tables.mending.where)]
    stops = parse_values(frame[time]).numbers
    follows_on = start in frame and _follows_on(parse_values(frame[start]), stops)
    repeats = identifier in frame and _repeats(number_patients(frame[identifier]).codes, stops)
    if follows_on or repeats:
        sign = f"rows run from '{start}' to '{time}'" if follows_on else f"'{identifier}' does"
        yield (
            f"patients seem to repeat, since {sign}. Each row counts as a patient, which biases "
            f"estimates and makes intervals too narrow. Under [variables] add "
            f"`id = {remedies.literal(identifier or 'COLUMN')}`, and under [data] "
            f"`row_time = {remedies.literal(start or time)}` or a `where` that keeps one row each"
        )


def _follows_on(starts: Values, stops: FloatArray) -> bool:
    """Whether many rows start just where another stops."""
    later = starts.numbers[starts.numbers > 0]
    if starts.kind != "number" or (starts.numbers > stops).mean() > _MANY:
        return False
    return bool(len(later) > _MANY * len(stops) and np.isin(later, stops).mean() > 1 - _MANY)


def _repeats(patient: IntArray, stops: FloatArray) -> bool:
    """Whether identifiers have several times. With very many each, they are more likely those of
    centres."""
    known = patient >= 0
    times = np.unique([patient[known], stops[known]], axis=1).shape[1]
    return bool(times / 50 < len(np.unique(patient[known])) < (1 - _MANY) * times)

"""From a site's table to the rows that the study analyses, with every problem on the way."""

from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from fedsim.errors import InputError, suggestion
from fedsim.kernel.contributions import Labels
from fedsim.mediation.facts import Reading
from fedsim.tables.files import Table
from fedsim.tables.labels import fold, label
from fedsim.tables.values import Values, days_between, parse_values

REASONS_LEFT_OUT = ("blank treatment", "blank time", "blank event", "not past the landmark")


@dataclass(eq=False)
class Records:
    """The analysed rows. The target has no `arm`, and a site without outcomes no `event`."""

    rows: int = 0
    variables: dict[str, Values] = field(default_factory=dict)
    arm: FloatArray | None = None
    time: FloatArray | None = None
    event: FloatArray | None = None
    controls: Labels | None = None  # the levels of the treatment that are not the treated one
    left_out: dict[str, BoolArray] = field(default_factory=dict)  # among the rows read, by reason
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    risks: list[str] = field(default_factory=list)


def columns_to_read(reading: Reading) -> list[str]:
    return [reading.treatment, reading.event, *reading.time, *reading.features]


def take_in(table: Table, reading: Reading, is_target: bool) -> Records:
    records = Records(notes=list(table.notes))
    frame = table.frame
    has_outcome = not is_target and any(name in frame for name in (reading.event, *reading.time))
    features = reading.blocks[0] if is_target else reading.features
    needed = [*features, *[reading.treatment] * (not is_target)]
    needed += [reading.event, *reading.time] * has_outcome
    for name in needed:
        if name not in frame:
            hint = suggestion(name, [h for h in table.headers if _looks_like_header(h, table)])
            records.problems.append(
                f"column '{name}' is missing. Add it, or correct the study.{hint}"
            )
    if not len(frame):
        records.problems.append("it has no rows. Give it data, or remove it from the study.")
    records.variables = {name: parse_values(frame[name]) for name in features if name in frame}
    for name, values in records.variables.items():
        if values.kind == "mixed" and name not in reading.categorical:
            records.problems.append(
                f"column '{name}' mixes numbers and words. Correct or blank the stray cells, or "
                "list the column under `variables.categorical`."
            )
    timed = has_outcome or (is_target and reading.landmark is not None)
    if timed and all(name in frame for name in reading.time):
        records.time = _time(table, reading, records)
    if not is_target and reading.treatment in frame:
        records.arm = _treatment(
            _as_named(table, reading.treatment, reading.treated), reading, records
        )
    if has_outcome and reading.event in frame:
        records.event = _event(
            _as_named(table, reading.event, reading.event_value), reading, records
        )
    if not records.problems:
        _keep_usable(records, reading, len(frame))
    return records


def _as_named(table: Table, name: str, value: str | None) -> Values:
    """A column with value labels is read by its codes, unless the study names one of its labels."""
    codes = table.codes.get(fold(name))
    if codes is None or label(value or "1") in map(label, codes):
        return parse_values(table.frame[name])
    return parse_values(table.frame[name].map(codes).astype(float))


def _looks_like_header(name: str, table: Table) -> bool:
    """Without any known column, the supposed header may be a patient's row."""
    return len(table.frame.columns) > 0 and any(character.isalpha() for character in name)


def _time(table: Table, reading: Reading, records: Records) -> FloatArray | None:
    first, last = reading.time[0], reading.time[-1]
    if len(reading.time) == 2:
        try:
            time = days_between(table.frame[first], table.frame[last], reading.date_format)
        except InputError as error:
            records.problems.append(f"columns '{first}' and '{last}' {error}")
            return None
        negative = f"column '{last}' has dates before those of '{first}'. Correct or blank them."
    else:
        values = parse_values(table.frame[first])
        if values.kind != "number":
            records.problems.append(
                f"column '{first}' must hold numbers, but has words. Correct or blank those cells; "
                "for dates, use `start_date` and `end_date`."
            )
            return None
        time = values.numbers
        negative = f"column '{first}' has negative times. Correct or blank them."
    if (time < 0).any():
        records.problems.append(negative)
    return None if np.isnan(time).all() else time


def _treatment(values: Values, reading: Reading, records: Records) -> FloatArray | None:
    name, found = reading.treatment, values.levels(2)
    if found is None:
        records.problems.append(
            f"column '{name}' has more than two treatment levels. Keep two arms: recode the "
            "others, or blank them to leave those rows out."
        )
        return None
    labels, codes = found
    treated = label(reading.treated or "1")
    if reading.treated is not None and len(labels) == 2 and treated not in labels:
        records.problems.append(
            f"column '{name}' has two levels, and neither is '{reading.treated}'. Correct "
            "`variables.treated`."
        )
    is_treated = codes == labels.index(treated) if treated in labels else codes < 0
    records.controls = Labels(labels, np.where(is_treated, -1, codes), counted=False)
    return _indicator(values, name, "treated", reading.treated, records)


def _event(values: Values, reading: Reading, records: Records) -> FloatArray | None:
    name, found = reading.event, values.levels(10)
    if values.kind == "mixed" or found is None:
        records.problems.append(
            f"column '{name}' must say whether the event happened, but mixes numbers and words or "
            "has many values. Correct or blank the stray cells."
        )
        return None
    if reading.event_value is not None and len(found.labels) > 1:
        if label(reading.event_value) not in found.labels:
            records.notes.append(
                f"column '{name}' never holds '{reading.event_value}', so it has no events"
            )
        elif len(found.labels) > 2:
            records.notes.append(
                f"column '{name}' has more than two values; all but '{reading.event_value}' count "
                "as censoring"
            )
    event = _indicator(values, name, "event_value", reading.event_value, records)
    return None if values.blank.all() else event


def _indicator(
    values: Values, name: str, key: str, one: str | None, records: Records
) -> FloatArray:
    found = values.levels(10)
    assert found is not None
    labels, codes = found
    if one is None and not set(labels) <= {"0", "1"}:
        records.problems.append(
            f"column '{name}' is not 0/1, true/false or yes/no. Say which of its values is meant "
            f"with `variables.{key}`."
        )
    return np.array([float(x == label(one or "1")) for x in labels] + [np.nan])[codes]


def _keep_usable(records: Records, reading: Reading, rows: int) -> None:
    keep = np.ones(rows, dtype=bool)

    def leave_out(reason: str, unusable: BoolArray) -> None:
        if (keep & unusable).any():
            records.left_out[reason] = keep & unusable
        keep[unusable] = False

    if records.time is None:
        records.event = None
    checked = {"treatment": records.arm, "time": records.time, "event": records.event}
    for name, values in checked.items():
        if values is not None:
            leave_out(f"blank {name}", np.isnan(values))
    if reading.landmark is not None and records.time is not None:
        leave_out("not past the landmark", records.time <= reading.landmark)
    elif reading.landmark is not None:
        records.notes.append(
            "it has no follow-up times, so the landmark leaves out none of its rows"
        )
    records.rows = int(keep.sum())
    records.variables = {name: values.take(keep) for name, values in records.variables.items()}
    records.arm, records.time, records.event = (
        None if values is None else values[keep] for values in checked.values()
    )

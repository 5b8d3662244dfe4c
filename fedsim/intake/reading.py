"""From a site's table to the rows that the study analyses, with every problem on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from fedsim import limits
from fedsim.errors import InputError, suggestion
from fedsim.intake import records as reasons
from fedsim.intake.checks.blanks import check_blank_outcomes
from fedsim.intake.checks.repeats import check_identifiers
from fedsim.intake.instructions import Mending, Reading
from fedsim.intake.mending import with_flags_filled
from fedsim.intake.records import Course, Records, Remarks
from fedsim.intake.visits import as_of_visits
from fedsim.study import remedies
from fedsim.study.event_names import doubt_about_site, doubt_about_study
from fedsim.tables.dates import days_between
from fedsim.tables.labels import label
from fedsim.tables.table import Table, plausible_headers
from fedsim.tables.values import Values, parse_values


@dataclass(frozen=True)
class Intake:
    """One reading of one site's table."""

    site: str
    reading: Reading
    mending: Mending
    remarks: Remarks = field(default_factory=Remarks)

    def records(self, table: Table) -> Records:
        """From a table in the study's terms, with one row a patient."""
        reading = self.reading
        is_target = self.site in reading.only_in_target
        flags = [reading.event] if reading.verbatim else [reading.event, *reading.features]
        table = with_flags_filled(table, flags, self.mending, self.remarks)
        frame = table.frame
        has_outcome = not is_target and any(x in frame for x in (reading.event, *reading.time))
        features = reading.blocks[0] if is_target else reading.features
        needed = [*features, *([reading.treatment] if reading.treatment and not is_target else [])]
        needed += [reading.event, *reading.time] if has_outcome else []
        self._require(table, needed + [x for x in [reading.identifier] if x and not is_target])
        self._report_blanked(table, needed)
        variables = {name: self._feature(table, name) for name in features if name in frame}
        course = Course()
        coded = {}
        other_arm = np.zeros(len(frame), dtype=bool)
        if not is_target and reading.treatment in frame:
            named = [x for x in (reading.treated, reading.control) if x is not None]
            coded[reading.treatment] = _as_named(table, reading.treatment, named)
            course.arm, other_arm = self._arms(coded[reading.treatment])
        if has_outcome and reading.event in frame:
            named = [*reading.event_values, *reading.competing_values]
            coded[reading.event] = _as_named(table, reading.event, named)
            course.event = self._event(coded[reading.event])
            if reading.competing_values and course.event is not None:
                course.competing = _indicator(
                    coded[reading.event], list(map(label, reading.competing_values))
                )
        timed = has_outcome or (is_target and reading.landmark is not None)
        if timed and all(name in frame for name in reading.time):
            course.time = self._time(table, course.event)
        weights = self._weights(table)
        if reading.identifier in frame:
            self.remarks.problems += check_identifiers(frame, reading, course, ~other_arm)
        if course.time is None:
            course.event = course.competing = None
        if not self.remarks.problems:
            check_blank_outcomes(self.site, course.take(~other_arm), reading, self.remarks)
        if self.remarks.problems:
            return Records(remarks=self.remarks)
        return self._usable(course, other_arm, variables, coded, weights)

    def _require(self, table: Table, needed: Sequence[str]) -> None:
        for name in needed:
            if name in table.frame:
                continue
            own = self.mending.columns.get(name, name)
            hint = suggestion(own, plausible_headers(table))
            remedy = remedies.renaming(self.site, name)
            self.remarks.problems.append(f"column '{own}' is missing.{hint} {remedy}")
        if not len(table.frame):
            self.remarks.problems = [
                *(self.remarks.problems if not len(table.frame.columns) else ()),
                "it has no rows. Give it data, or remove it from the study.",
            ]

    def _report_blanked(self, table: Table, needed: Sequence[str]) -> None:
        for name, cells in table.blanked.items():
            if name in needed and cells.any():
                by = "`variables.missing`" if name in self.mending.missing else "its file"
                self.remarks.notes.append(
                    f"in column '{name}', the values that {by} calls missing count as blanks"
                )

    def _feature(self, table: Table, name: str) -> Values:
        values = parse_values(table.frame[name])
        if values.kind == "mixed" and name not in self.reading.categorical:
            self.remarks.problems.append(
                f"column '{name}' mixes numbers and words. If the words stand for blanks, "
                f"{remedies.missing_codes(name, ['WORD'])}. If it holds categories, list it under "
                "`variables.categorical`."
            )
        return values

    def _weights(self, table: Table) -> FloatArray | None:
        name = self.reading.sampling_weight
        if name is None:
            return None
        if self.mending.is_unweighted:
            return np.ones(len(table.frame))
        values = parse_values(table.frame[name]) if name in table.frame else None
        if values is None or values.blank.all():
            self.remarks.problems.append(
                f"column '{name}' is missing or blank. Correct `variables.sampling_weight`; or if "
                f"each of its patients counts once, {remedies.unweighted(self.site)}."
            )
            return None
        if values.kind != "number" or (values.numbers < 0).any():
            self.remarks.problems.append(
                f"column '{name}' must hold sampling weights, but has words or negative numbers. "
                f"If they stand for blanks, {remedies.missing_codes(name, ['-9'])}."
            )
        return values.numbers

    def _time(self, table: Table, event: FloatArray | None) -> FloatArray | None:
        frame = table.frame
        first = self.reading.time[0]
        last = self.reading.time[-1]
        problems = self.remarks.problems
        if len(self.reading.time) == 2:
            try:
                time, is_open = days_between(
                    frame[first], frame[last], self.mending.date_format, table.serial_shift
                )
            except InputError as error:
                problems.append(f"columns '{first}' and '{last}' {error}")
                return None
            self._report_open_ends(is_open, event)
            negative = f"has dates before those of '{first}'"
        else:
            values = parse_values(frame[first])
            if values.kind != "number":
                problems.append(
                    f"column '{first}' must hold numbers, but has words. If they stand for blanks, "
                    f"{remedies.missing_codes(first, ['WORD'])}. For dates, use `start_date` and "
                    "`end_date`."
                )
                return None
            time = values.numbers
            negative = "has negative times"
        if (time < 0).any():
            example = "-99" if first == last else "1900-01-01"
            problems.append(
                f"column '{last}' {negative}. Correct them; or if they are a code such as "
                f"{example}, {remedies.missing_codes(last, [example])}."
            )
        return None if np.isnan(time).all() else time

    def _report_open_ends(self, is_open: BoolArray, event: FloatArray | None) -> None:
        end = self.reading.time[-1]
        if event is not None and (event[is_open] > 0).any():
            self.remarks.problems.append(
                f"column '{end}' has an open end, such as 9999-12-31, for patients with an event "
                f"in '{self.reading.event}'. Check `variables.event_value`; or if that date stands "
                f"for a blank, {remedies.missing_codes(end, ['9999-12-31'])}."
            )
        elif is_open.any():
            self.remarks.notes.append(
                f"an open end in column '{end}', such as 9999-12-31, counts as follow-up to the "
                "latest date in its rows"
            )

    def _arms(self, values: Values) -> tuple[FloatArray | None, BoolArray]:
        """Each row's arm, and whether it is in neither of the two."""
        reading = self.reading
        name = self.reading.treatment
        treated = label(reading.treated or "1")
        nobody = np.zeros(len(values.numbers), dtype=bool)
        found = values.levels(2 if reading.control is None else limits.CATEGORIES)
        if found is None:
            self.remarks.problems.append(
                f"column '{name}' has more than two treatment levels. Pick two under [variables], "
                'with `treated = "ONE ARM"` and `control = "ANOTHER"`.'
            )
            return None, nobody
        line = remedies.recoding(self.site, name, {"THEIRS": reading.treated or "1"})
        if reading.control is not None:
            arms = [treated, label(reading.control)]
            if set(found.labels) - set(arms) and not set(arms) <= set(found.labels):
                self.remarks.cautions.append(
                    f"column '{name}' has other arms, but not both of the study's. If it labels "
                    f"them otherwise, {line}"
                )
            return _indicator(values, [treated]), _indicator(values, arms) == 0
        if reading.treated is None and not set(found.labels) <= {"0", "1"}:
            self.remarks.problems.append(self._not_binary(name, "treated"))
        elif len(found.labels) == 2 and treated not in found.labels:
            self.remarks.problems.append(
                f"column '{name}' has two levels, and neither is '{reading.treated}'. Correct "
                f"`variables.treated`; or if this site has labels of its own, {line}."
            )
        return _indicator(values, [treated]), nobody

    def _event(self, values: Values) -> FloatArray | None:
        name = self.reading.event
        given = self.reading.event_values
        found = values.levels(limits.CATEGORIES)
        events = [label(each) for each in given or ["1"]]
        if values.kind == "mixed" or found is None:
            self.remarks.problems.append(
                f"column '{name}' must say whether the event happened, but mixes numbers and words "
                "or has many values. If some stand for blanks, "
                f"{remedies.missing_codes(name, ['WORD'])}."
            )
            return None
        others = set(found.labels) - set(map(label, self.reading.competing_values))
        if problem := self.named_for_censoring():
            self.remarks.problems.append(problem)
        elif not given and not others <= {"0", "1"}:
            self.remarks.problems.append(self._not_binary(name, "event_value"))
        shown = " or ".join(f"'{each}'" for each in given)
        if given and len(found.labels) > 1 and not set(events) & set(found.labels):
            self.remarks.notes.append(f"column '{name}' never holds {shown}, so it has no events")
        elif given and len(others - set(events)) > 1:
            kept = " or ".join(f"'{each}'" for each in (*given, *self.reading.competing_values))
            self.remarks.notes.append(
                f"column '{name}' has more than two values; all but {kept} count as censoring. If "
                "one is an event that rules this one out, list it in `variables.competing_value`"
            )
        return None if values.blank.all() else _indicator(values, events)

    def named_for_censoring(self) -> str:
        """The problem, if the column is CDISC's CNSR and the study has not said what 1 is."""
        name = self.reading.event
        own = self.mending.columns.get(name, name)
        doubt = doubt_about_study(name, self.reading.event_values) or doubt_about_site(
            self.site, name, own, name in self.mending.recode
        )
        return f"{doubt.text}." if doubt and doubt.refuses else ""

    def _not_binary(self, name: str, key: str) -> str:
        return (
            f"column '{name}' is not 0/1, true/false or yes/no. Say which of its values is meant "
            f"with `variables.{key}`; or if a site has codes of its own, under its "
            f"[data.sites.NAME] add `recode.{name} = {{ 1 = 0, 2 = 1 }}` or the like."
        )

    def _usable(
        self,
        course: Course,
        other_arm: BoolArray,
        variables: dict[str, Values],
        coded: dict[str, Values],
        weights: FloatArray | None,
    ) -> Records:
        keep = np.ones(len(other_arm), bool)
        left_out = {}
        landmark = self.reading.landmark
        unusable = {reasons.OTHER_ARM: other_arm}
        checked = {"treatment": course.arm, "time": course.time, "event": course.event}
        unusable |= {f"blank {name}": np.isnan(x) for name, x in checked.items() if x is not None}
        if weights is not None:
            unusable |= {reasons.NO_WEIGHT: np.isnan(weights), reasons.ZERO_WEIGHT: weights == 0}
        if landmark is not None and course.time is not None:
            unusable[reasons.BEFORE_LANDMARK] = course.time <= landmark
        elif landmark is not None:
            self.remarks.notes.append(
                "it has no follow-up times, so the landmark leaves out none of its rows"
            )
        for reason, rows in unusable.items():
            if (keep & rows).any():
                left_out[reason] = keep & rows
            keep &= ~rows
        kept = course.take(keep)
        early = left_out.get(reasons.BEFORE_LANDMARK, np.zeros_like(keep))
        if course.time is not None and self.reading.measured_at[1]:
            early = keep & (course.time <= self.reading.measured_at[1])
        variables = {name: values.take(keep) for name, values in variables.items()}
        return Records(
            arm=kept.arm,
            time=kept.time,
            event=kept.event,
            competing=kept.competing,
            rows=int(keep.sum()),
            weights=None if weights is None else weights[keep],
            variables=as_of_visits(variables, kept.time, self.reading, self.remarks),
            coded={name: values.take(keep) for name, values in coded.items()},
            left_out=left_out,
            early=course.take(early),
            remarks=self.remarks,
        )


def _as_named(table: Table, name: str, values: Sequence[str]) -> Values:
    """A column with value labels is read by its codes, unless the study names one of its labels."""
    labelled = parse_values(table.frame[name])
    if name not in table.codes:
        return labelled
    found = labelled.levels(limits.CATEGORIES)
    by_label = found is not None and any(label(x) in found.labels for x in values or ["1"])
    return labelled if by_label else parse_values(table.codes[name])


def _indicator(values: Values, ones: Sequence[str]) -> FloatArray:
    """1 for some labels, 0 for the others, and NaN for a blank."""
    found = values.levels(limits.CATEGORIES)
    assert found is not None
    return np.array([float(each in ones) for each in found.labels] + [np.nan])[found.codes]

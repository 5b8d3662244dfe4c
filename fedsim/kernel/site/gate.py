"""The disclosure gate, inside a site. It makes each reply from the step's contributions."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fedsim import limits
from fedsim.disclosure.counts import (
    FEW,
    is_small,
    margin,
    protected_at_risk,
    protected_table,
    round_down,
)
from fedsim.disclosure.dominance import DOMINANT_SHARE, is_dominated, is_dominated_by
from fedsim.disclosure.outcomes import CENSORING, ENDPOINTS, OUTCOMES, OWNER_MAY_LOWER, SiteOutcomes
from fedsim.disclosure.rounding import round_moments, round_off
from fedsim.kernel import contributions as forms
from fedsim.kernel.codec import encode
from fedsim.kernel.contributions import Array, Patients
from fedsim.kernel.messages import RELAYED, Part, Reply
from fedsim.kernel.policy import Policy, refuse, refuse_as_too_few, refuse_unless
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.steps import Caution, Entry, Note, Output, Relayed, Risk, Sending, Shape, Summed

_MOST_TEXTS = 4 * limits.VARIABLES  # the checks say at most this much of each column
_LONGEST_TEXT = 600  # characters: room for the longest message with two names in it
_SYMMETRIC = (forms.Gram, forms.Information)


@dataclass(eq=False)
class _Gathering:
    """One part so far, with the records behind each contribution to it."""

    value: Any = None
    behind: list[Patients] = field(default_factory=list)
    shows_censored: bool = False  # a few censored patients dominate some contribution


class Gate:
    """Checks one round's contributions against their declarations and a policy.

    `outcomes` gives the site's patients by outcome, or None where the run does without the rules
    that count those. `asked` names the sites of the round.
    """

    def __init__(
        self,
        policy: Policy,
        declared: Declarations,
        outcomes: Callable[[], SiteOutcomes | None] = lambda: None,
        asked: tuple[str, ...] = (),
    ) -> None:
        self._policy = policy
        self._outcomes = outcomes
        self._asked = asked
        self._declared = declared
        self._outputs = declared.outputs
        self._parts: dict[tuple[str, Hashable], _Gathering] = defaultdict(_Gathering)
        self._said: dict[type, dict[str, None]] = {Note: {}, Caution: {}, Risk: {}}
        self._texts = 0
        self._fewest: int | None = None
        self._opaque = False
        self._counted: dict[int, tuple[Patients, int]] = {}  # by the identity of the records

    def reply(self, sending: Sending) -> Reply:
        """Sum, count and label all that a step yields, or raise `DisclosureError`."""
        for item in sending:
            if type(item) is Entry:
                self._admit(item)
            elif not isinstance(item, Note | Caution | Risk):
                refuse("something that is not a declared output")
            elif item.text not in self._said[type(item)]:
                self._said[type(item)][self._text(item.text)] = None
        parts = tuple(
            self._finish(*name, part)
            for name, part in self._parts.items()
            if self._meets_outcome_threshold(*name, part)
        )
        notes, cautions, risks = (tuple(self._said[kind]) for kind in (Note, Caution, Risk))
        min_cell = self._policy.min_cell
        return Reply(parts, notes, risks, min_cell, self._fewest, self._opaque, cautions=cautions)

    def _admit(self, entry: Entry) -> None:
        output = self._outputs.get(entry.output) or refuse("an undeclared output")
        given = entry.contribution
        shape = self._declared.parts(output).get(entry.key)
        if shape is None:
            refuse(f"an undeclared part of its {output.words}")
        if type(given) is not output.form:
            refuse(f"its {output.words} in an undeclared form")
        if isinstance(given, forms.Histogram):
            refuse("a histogram without noise")
        if output.dispensable and self._is_thin(given):
            self._note_withheld(output)
            return
        part = self._parts[output.name, entry.key]
        if isinstance(given, forms.Additive):
            self._add(output, part, shape, given, entry.at)
            part.shows_censored |= output.outcomes is None and self._shows_censored(given)
        elif isinstance(given, forms.Text):
            part.value = (*(part.value or ()), self._text(given.text))
        elif isinstance(given, forms.Labels):
            part.value = self._labels(given)
        elif isinstance(given, forms.CrossTable):  # its declared shape is the largest allowed
            fits = all(own <= most for own, most in zip(given.shape, shape, strict=True))
            refuse_unless(fits, f"its {output.words} in an undeclared shape")
            part.value = self._table(given)
        elif isinstance(given, forms.FittedModel):
            part.value = self._model(output, shape, given)
        else:
            part.value = self._array(output, part, given)
            refuse_unless(part.value.shape == shape, f"its {output.words} in an undeclared shape")

    def _is_thin(self, given: forms.Contribution) -> bool:
        if isinstance(given, forms.RoundedMoments):
            return is_dominated(given.values - np.median(given.values), self._policy.min_cell)
        if not isinstance(given, forms.Additive):
            return False
        behind = _contributors(given.counted_by(), given.patients)
        return 0 < self._count(behind) < self._policy.min_cell

    def _add(
        self, output: Output[Any], part: _Gathering, shape: Shape, given: forms.Additive, at: Any
    ) -> None:
        counted_by = given.counted_by()
        patients = given.patients
        refuse_unless(counted_by.shape[-1:] == patients.shape, "values that are not by record")
        behind = _contributors(counted_by, patients)
        self._require_enough(self._count(behind), output)
        if not output.thin_entries and self._is_dominated(output, given):
            refuse_as_too_few(
                self._too_few(f"an entry of its {output.words}"), "Use coarser groups or intervals."
            )
        part.behind.append(behind)
        wrong_shape = f"its {output.words} in an undeclared shape"
        if isinstance(given, forms.Gram) and part.value is not None:
            refuse_unless(len(given.terms) == len(part.value), wrong_shape)
            given.add_to(part.value)
            return
        total = given.summed()
        if part.value is None and at is None and np.shape(total) == shape:
            part.value = np.asarray(total)
            return
        part.value = np.zeros(shape) if part.value is None else part.value
        try:
            part.value[... if at is None else at] += total
        except ValueError:
            refuse(wrong_shape)

    def _is_dominated(self, output: Output[Any], given: forms.Additive) -> bool:
        """Apply the dominance rule to each entry. A rounded sum, or one under the paper's presets,
        is refused only if it is of a few patients alone."""
        if not isinstance(given, forms.Total | forms.WeightedTotal):
            return True
        values = given.values if isinstance(given, forms.Total) else given.weights * given.values
        if self._count(given.patients) < len(given.patients):
            values = _by_patient(values, given.patients)
        is_strict = not output.rounded and self._outcomes() is not None
        return is_dominated(values, self._policy.min_cell, DOMINANT_SHARE if is_strict else 1.0)

    def _shows_censored(self, given: forms.Additive) -> bool:
        """Say whether a few censored patients dominate a sum, as in a score of censoring."""
        total = given.total if isinstance(given, forms.Condensed) else given
        outcomes = self._outcomes()
        if outcomes is None or isinstance(total, forms.Gram | forms.Information):
            return False
        return any(
            is_dominated_by(total.values, patients[total.patients])
            for cell, patients, _ in outcomes.small_cells
            if cell.outcome == CENSORING
        )

    def _meets_outcome_threshold(self, name: str, key: Hashable, part: _Gathering) -> bool:
        """Say whether a part may leave. If it may not and cannot be spared, refuse the reply."""
        output = self._outputs[name]
        rests_on = self._declared.outcomes(output, key)
        if rests_on is None:
            is_opaque = output.form is forms.Estimated
            rests_on = OUTCOMES if is_opaque or part.shows_censored else ENDPOINTS
        if not (rests_on and part.behind) or (outcomes := self._outcomes()) is None:
            return True
        among = partial(self._sites_behind, output, key, outcomes.site)
        exposed = outcomes.first_exposed(_records_of(part), rests_on, among, output.thin_entries)
        if exposed and not output.dispensable:
            refuse(
                f"its {output.words}, since fewer than {self._policy.min_cell} patients of an arm "
                f"have {exposed.outcome}",
                f"Merge it with another site, or leave it out. {OWNER_MAY_LOWER}",
            )
        if exposed:
            self._note_withheld(output)
        return not exposed

    def _sites_behind(self, output: Output[Any], key: Hashable, site: str) -> tuple[str, ...]:
        if isinstance(output, Summed):
            return self._declared.among(output, key, self._asked)
        return (site,)

    def _note_withheld(self, output: Output[Any]) -> None:
        """Say that a part is missing, unless it is a rounded diagnostic, which no estimate uses."""
        if not (output.rounded or output.form is forms.RoundedMoments):
            text = f"it withholds some of its {output.words}, which too few patients support"
            self._said[Note][text] = None

    def _table(self, given: forms.CrossTable) -> Array:
        groups, cells = given.shape
        places = (given.groups * cells + given.cells)[given.cells >= 0]
        counts = np.bincount(places, minlength=groups * cells).reshape(groups, cells)
        if given.cumulative:
            return protected_at_risk(counts, self._policy.min_cell, given.rounded)
        return protected_table(counts, self._policy.min_cell, given.rounded, given.known_totals)

    def _margin(self, groups: Array, cells: Array, width: int) -> Array:
        table = self._table(forms.CrossTable(groups, cells, (groups.max(initial=0) + 1, width)))
        return margin(table, self._policy.min_cell)

    def _array(
        self,
        output: Output[Any],
        part: _Gathering,
        given: forms.Count | forms.RoundedMoments | forms.Estimated | forms.Flags,
    ) -> Array:
        if isinstance(given, forms.Flags):
            return np.asarray(given.values, dtype=bool)
        if isinstance(given, forms.Estimated | forms.RoundedMoments):
            self._require_enough(self._count(given.patients), output)
            part.behind = [given.patients]
            if isinstance(given, forms.RoundedMoments):
                pull = self._policy.min_cell / self._count(given.patients)
                return round_moments(given.values, max(pull, given.coarseness))
            return np.asarray(given.values, dtype=float)
        min_cell = self._policy.min_cell
        selected = np.asarray(given.selected, dtype=bool)
        counts = np.asarray(selected.sum(axis=-1))
        if self._count(given.patients) < len(given.patients):
            for index in np.ndindex(counts.shape):
                counts[index] = _distinct(given.patients[selected[index]])
        if given.round_down:
            return np.vectorize(round_down)(counts, min_cell)
        counts[is_small(counts, min_cell)] = min_cell if given.round_up else FEW
        if given.groups is not None and counts > 0:
            counts = np.asarray(self._margin(given.groups, 1 * selected, 2)[1])
        if not given.round_up and (abs(counts) >= min_cell).any():
            self._rests_on(int(abs(counts[abs(counts) >= min_cell]).min()))
        return (
            np.where(counts >= min_cell, selected.sum(axis=-1), counts)
            if given.of_records
            else counts
        )

    def _labels(self, given: forms.Labels) -> dict[str, int] | tuple[str, ...]:
        counts = np.bincount(given.codes[given.codes >= 0], minlength=len(given.labels)).tolist()
        common = {
            label: count
            for label, count in zip(given.labels, counts, strict=True)
            if count >= self._policy.min_cell
        }
        short = all(isinstance(x, str) and len(x) <= limits.LABEL_LENGTH for x in common)
        refuse_unless(
            short and len(common) <= limits.CATEGORIES, "labels of an identifier or free text"
        )
        if not given.counted:
            return tuple(common)
        if not common:
            return common
        names = list(common)
        largest = names.index(max(common, key=common.__getitem__))
        places = [names.index(label) if label in common else largest for label in given.labels]
        cells = np.array([*places, len(names)])[given.codes]
        if given.groups is None:  # a few without a label count with the largest
            totals = np.bincount(cells, minlength=len(names) + 1)
            totals[largest] += totals[-1] * is_small(totals[-1], self._policy.min_cell)
        else:
            totals = np.abs(self._margin(given.groups, cells, len(names) + 1))
        self._rests_on(int(totals[:-1].min()))
        return dict(zip(names, totals[:-1].tolist(), strict=True))

    def _model(self, output: Output[Any], shape: Shape, given: forms.FittedModel) -> Any:
        assert output.inspect is not None
        found = output.inspect(given, shape, self._policy)
        if found.fewest is not None:
            self._require_enough(found.fewest, output)
            self._rests_on(round_down(found.fewest, self._policy.min_cell))
        self._opaque |= found.opaque
        return given.model

    def _text(self, text: str) -> str:
        self._texts += 1
        short = isinstance(text, str) and len(text) <= _LONGEST_TEXT
        refuse_unless(short and self._texts <= _MOST_TEXTS, "long or many texts")
        return text

    def _finish(self, name: str, key: Hashable, part: _Gathering) -> Part:
        output = self._outputs[name]
        value = part.value
        patients = None
        if part.behind:
            patients = self._count(_records_of(part))
            if output.patients_per_term:
                require_enough_for_terms(value, patients, output.patients_per_term)
            if output.rounded and patients:
                value = round_off(value, output.rounded, patients, self._policy.min_cell)
        if patients:
            if not output.counted:
                patients = round_down(patients, self._policy.min_cell)
            elif output.counted == "roughly" and (outcomes := self._outcomes()):
                patients = outcomes.count_as_released(_records_of(part))
            self._rests_on(patients)
        if output.form in _SYMMETRIC:
            value = value[_lower_triangle(len(value))]
        if isinstance(output, Relayed):
            return Part(name, key, encode(value), patients, RELAYED)
        return Part(name, key, value, patients)

    def _count(self, patients: Patients) -> int:
        """Steps hand over the same records many times."""
        if id(patients) not in self._counted:
            self._counted[id(patients)] = patients, _distinct(patients)
        return self._counted[id(patients)][1]

    def _require_enough(self, patients: int, output: Output[Any]) -> None:
        """An array that no patient adds to is zero, which may be sent."""
        nobody = patients == 0 and issubclass(output.form, forms.Additive)
        if patients < self._policy.min_cell and not nobody:
            refuse_as_too_few(self._too_few(f"its {output.words}"))

    def _too_few(self, what: str) -> str:
        return f"{what} from fewer than {self._policy.min_cell} patients"

    def _rests_on(self, patients: int) -> None:
        self._fewest = patients if self._fewest is None else min(patients, self._fewest)


def shape_as_sent(output: Output[Any], shape: Shape) -> Shape:
    return (shape[0] * (shape[0] + 1) // 2,) if output.form in _SYMMETRIC else shape


def require_enough_for_terms(coefficients: Array, patients: int, patients_per_term: int) -> None:
    """Terms run along the last axis, and one that is zero is not counted."""
    most = patients // patients_per_term
    if coefficients.shape[-1] <= most:
        return
    if np.count_nonzero(coefficients, axis=-1).max(initial=0) > most:
        refuse_as_too_few(
            f"a regression with fewer than {patients_per_term} patients for each term",
            "Use fewer covariates.",
        )


def _distinct(patients: Patients) -> int:
    """Outside the bootstrap, a cohort's rows are in rising order."""
    if not np.count_nonzero(patients[1:] <= patients[:-1]):
        return len(patients)
    return int(np.count_nonzero(np.bincount(patients)))


def _contributors(values: Array, patients: Patients) -> Patients:
    """The records whose values are not all zero. The first line usually settles it."""
    if values.size and values[(0,) * (values.ndim - 1)].all():
        return patients
    return patients[values.any(axis=tuple(range(values.ndim - 1)))]


def _records_of(part: _Gathering) -> Patients:
    """Return the records behind all of a part's contributions, which are mostly the same ones."""
    if len(part.behind) > 1:
        distinct = list({id(records): records for records in part.behind}.values())
        part.behind = distinct if len(distinct) == 1 else [np.concatenate(distinct)]
    return part.behind[0]


def _by_patient(values: Array, patients: Patients) -> Array:
    """Add up each patient's records, of which a bootstrap draw or a hazard has several."""
    order = np.argsort(patients, kind="stable")
    starts = np.flatnonzero(np.diff(patients[order], prepend=-1))
    return np.add.reduceat(np.abs(values[..., order]), starts, axis=-1, dtype=float)


def _lower_triangle(size: int) -> Array:
    return _small_triangle(size) if size <= 256 else np.tri(size, dtype=bool)


@lru_cache(maxsize=64)
def _small_triangle(size: int) -> Array:
    return np.tri(size, dtype=bool)

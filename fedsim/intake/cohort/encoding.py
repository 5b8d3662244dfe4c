"""From a site's records to the arrays that every model uses."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Cohort
from estimators.learners.own import plugin_names
from estimators.models.skewness import unskewed
from estimators.nuisances.missed import MissedBlock
from fedsim import limits
from fedsim.intake.cohort.completion import with_imputations, with_missed_weighed
from fedsim.intake.cohort.outcomes import BinnedRows
from fedsim.intake.cohort.picking import Picker, in_canonical_order
from fedsim.intake.instructions import Reading
from fedsim.intake.rare_rows import risks_of_few_missing
from fedsim.intake.records import Records
from fedsim.intake.secret import SiteSecret
from fedsim.intake.setup import BLANK, Coding, Setup
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import SiteName, provider
from fedsim.tables.labels import label
from fedsim.tables.values import Values

_BLANK = -1
_UNKNOWN = -2
_USUAL = 3.0  # standard deviations


@dataclass(eq=False)
class Encoded:
    """`unknown_levels` names the mediators that have a level too rare to have been agreed."""

    cohort: Cohort
    picker: Picker
    notes: list[str]
    risks: list[str]
    unknown_levels: list[str]
    missed: list[MissedBlock]


@provider
def cohort_of(encoded: Encoded) -> Cohort:
    return encoded.cohort


@provider
def picker_of(encoded: Encoded) -> Picker:
    return encoded.picker


@provider
def encode_rows(
    records: Records,
    reading: Reading,
    setup: Setup,
    site: SiteName,
    policy: Policy,
    secret: SiteSecret,
    binned: BinnedRows,
) -> Encoded:
    """No learner or model reaches the rows but through here, so the policy on plug-ins is too."""
    for name in plugin_names(each for spec in setup.specs for each in spec.learners.values()):
        policy.require_plugins(name)
    rows = records.rows
    notes = list[str]()
    unknown = list[str]()
    min_cell = policy.min_cell
    blocks: list[FloatArray] = [np.zeros((0, rows))]
    for coding in setup.codings:
        values = records.variables.get(coding.name)
        if values is None:  # the target has no mediators
            blocks.append(np.zeros((len(coding.columns), rows)))
        elif coding.levels is None:
            blocks.append(_standardise(values, coding, min_cell))
        else:
            codes = _codes(values, coding)
            if not coding.is_mediator:
                codes = _fold_rare(codes, coding, min_cell, notes)
            elif (codes == _UNKNOWN).any():
                unknown.append(coding.name)
            blocks.append((codes == np.arange(1, len(coding.levels))[:, None]).astype(float))
        if values is not None and coding.imputed and (~values.blank).sum() >= min_cell:
            blocks[-1][:, values.blank] = np.nan
    x = np.vstack(blocks)
    x[np.array([column.depth for column in setup.columns])[:, None] > binned.cohort.observed] = 0.0
    notes += binned.notes
    cohort = replace(binned.cohort, x=x, marks=secret.marks)
    if records.weights is not None:
        cohort = replace(cohort, sampling=records.weights * setup.weight_scales[site])
    weighs_missed = setup.weighs_missed and records.arm is not None
    cohort, digest = in_canonical_order(cohort, setup.columns)
    picker = Picker(digest, secret.kept, site, setup)
    is_exposed = reading.verbatim and records.arm is not None
    risks = risks_of_few_missing(cohort, reading, setup, min_cell) if is_exposed else []
    cohort = picker.with_folds(cohort)
    if setup.resample is not None:
        cohort = picker.resampled(cohort, setup.resample)
    cohort = with_imputations(cohort, picker, setup, min_cell)
    missed = list[MissedBlock]()
    if weighs_missed:
        cohort, missed = with_missed_weighed(cohort, picker, reading, setup, min_cell)
    return Encoded(cohort, picker, notes, risks, unknown, missed)


def _standardise(values: Values, coding: Coding, min_cell: int) -> FloatArray:
    """A blank takes the pooled mean, and is flagged unless that would single patients out."""
    score = np.where(values.blank, 0.0, standard_score(values.numbers, coding))
    flag = values.blank & (values.blank.sum() >= min_cell)
    return np.array([score, flag] if coding.flags_blank else [score], dtype=float)


def standard_score(numbers: FloatArray, coding: Coding) -> FloatArray:
    score = (numbers - coding.mean) / coding.scale
    score = unskewed(score, coding.skew) if coding.skew else score
    return _tamed(score) if coding.tamed else score


def _tamed(score: FloatArray) -> FloatArray:
    """Beyond three standard deviations, distance counts by its logarithm. The order is kept."""
    beyond = np.maximum(np.abs(score) - _USUAL, 0.0)
    return score + np.sign(score) * (np.log1p(beyond) - beyond)


def _codes(values: Values, coding: Coding) -> IntArray:
    assert coding.levels is not None
    place = {label(level): index for index, level in enumerate(coding.levels)}
    blank = place.get(BLANK, _UNKNOWN) if coding.depth == 0 and not coding.imputed else _BLANK
    found = values.levels(limits.CATEGORIES)
    if found is None:  # values so few or so scattered that the site described none
        return np.where(values.blank, blank, _UNKNOWN)
    return np.array([place.get(name, _UNKNOWN) for name in found.labels] + [blank])[found.codes]


def _fold_rare(codes: IntArray, coding: Coding, min_cell: int, notes: list[str]) -> IntArray:
    """Move rows in a rare category to the site's most common one."""
    assert coding.levels is not None
    counts = np.bincount(codes[codes >= 0], minlength=len(coding.levels))
    rare = (codes == _UNKNOWN) | ((codes >= 0) & (counts[np.maximum(codes, 0)] < min_cell))
    if not rare.any():
        return codes
    common = int(counts.argmax()) if counts.max() >= min_cell else 0
    notes.append(
        f"in column '{coding.name}', categories with fewer than {min_cell} patients were folded "
        "into the most common one"
    )
    return np.where(rare, common, codes)

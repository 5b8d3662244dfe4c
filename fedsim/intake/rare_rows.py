"""A few rows that stand out from a site's others, so that subtracting two sums would give them.

They are hidden, with a note. Where rows must be analysed as they are, that is noted as a risk.
"""

from dataclasses import replace

import numpy as np

from estimators.cohort import Cohort
from fedsim.disclosure.counts import is_small
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.intake.setup import Setup

_REMEDY = "The auto preset hides them"


def hide_lone_values(records: Records, reading: Reading, min_cell: int) -> Records:
    """Give a continuous covariate its common value, where all but a few patients have that."""
    if records.remarks.problems:
        return records
    variables = dict(records.variables)
    notes = records.remarks.notes
    risks = records.remarks.risks
    for name in reading.blocks[0]:
        values = variables[name]
        if not values.is_numeric or name in reading.categorical:
            continue
        filled = values.numbers[~values.blank]
        if len(filled) < 2 * min_cell:
            continue
        common = np.median(filled[: 2 * min_cell - 1])  # most of these have it, if any value does
        apart = filled[filled != common]
        if len(apart) >= min_cell or len(set(apart)) < 2:  # one other value makes it a category
            continue
        few = f"fewer than {min_cell} patients differ from the rest in column '{name}'"
        if reading.verbatim:
            risks.append(f"{few}, so sums may give their values. {_REMEDY}")
        else:
            variables[name] = replace(values, numbers=np.where(values.blank, np.nan, common))
            notes.append(f"{few}, and were given the common value")
    return replace(records, variables=variables)


def hide_weights_of_rare_outcomes(records: Records, reading: Reading, min_cell: int) -> Records:
    """Scale an arm's sampling weights so that their total does not count its few events.

    A weight may follow from the outcome, as in a case-cohort sample. The total becomes what it
    would be if the patients with a rare outcome had the arm's median weight.
    """
    if records.weights is None or records.arm is None or records.event is None:
        return records
    weights = records.weights.copy()
    for arm in () if reading.paper_preset else np.unique(records.arm):
        rows = records.arm == arm
        how = records.how_ended[rows].astype(int)
        is_rare = is_small(np.bincount(how), min_cell)[how]
        usual = np.where(is_rare, np.median(weights[rows]), weights[rows])
        weights[rows] *= usual.sum() / weights[rows].sum()
    return replace(records, weights=weights)


def risks_of_few_missing(
    cohort: Cohort, reading: Reading, setup: Setup, min_cell: int
) -> list[str]:
    """Without secret weights, a sum over all patients less the same over those with mediators gives
    the few who lack them."""
    fits_v = any(n.is_membership and n.depth for spec in setup.specs for n, _ in spec.needs)
    lacking = np.bincount(cohort.observed, minlength=len(reading.blocks))[:-1]
    if not (fits_v or setup.may_share_models) or not ((lacking > 0) & (lacking < min_cell)).any():
        return []
    return [
        f"fewer than {min_cell} patients lack a mediator, so sums with and without them may give "
        f"their covariates. {_REMEDY}"
    ]

"""A few rows that stand out from a site's others, so that subtracting two sums would give them.

They are hidden, with a note. Where rows must be analysed as they are, that is noted as a risk.
"""

from dataclasses import replace

import numpy as np

from estimators.cohort import Cohort
from fedsim.intake.cohort.picking import Picker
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


def hide_few_missing(
    cohort: Cohort,
    picker: Picker,
    reading: Reading,
    setup: Setup,
    min_cell: int,
    notes: list[str],
    risks: list[str],
) -> Cohort:
    """Where a few patients lack a block of mediators, set it aside for a few more, at random.

    Otherwise a sum over all patients, less the same over those with mediators, would give them.
    """
    fits_v = any(n.is_membership and n.depth for spec in setup.specs for n, _ in spec.needs)
    depths = np.array([column.depth for column in setup.columns])
    if fits_v or setup.may_share_models:
        for depth in range(1, len(reading.blocks)):
            lacking = (cohort.observed == depth - 1).sum()
            having = np.flatnonzero(cohort.observed == depth)
            having = (
                having if len(having) >= 2 * min_cell else np.flatnonzero(cohort.observed >= depth)
            )
            if not 0 < lacking < min_cell or len(having) < min_cell:
                continue
            few = f"fewer than {min_cell} patients lack a mediator"
            if reading.verbatim:
                risks.append(
                    f"{few}, so sums with and without them may give their covariates. {_REMEDY}"
                )
                continue
            chosen = picker.steady_generator("missing", depth).choice(
                having, min_cell - lacking, replace=False
            )
            observed = cohort.observed.copy()
            observed[chosen] = depth - 1
            cohort = replace(cohort, observed=observed, x=cohort.x * (depths[:, None] <= observed))
            notes.append(
                f"{few}, so others were drawn at random to count as missing too, making {min_cell}"
            )
    return cohort

"""What is said of a column that seems to have been recorded with hindsight."""

import re

from estimators.arrays import FloatArray
from estimators.cohort import Column
from estimators.inference.hindsight import grows_with_followup, hazard_ratios
from fedsim.intake.instructions import Reading

_TAKES_TIME = re.compile(r"(?<![a-z])(ever|best|worst|bor|cum|cumulative)(?![a-z])")
_CLEAR = 3.0  # standard errors, where the column's name already suggests it


def hindsight_caution(sums: FloatArray, column: Column, reading: Reading) -> str:
    """From its `log_rank_sums`. It is empty if there is no sign."""
    name = variable_of(column, reading)
    of_event, _ = hazard_ratios(sums, column)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    is_suggestive = column.depth and name not in reading.derived and _TAKES_TIME.search(words)
    if grows_with_followup(sums, column):
        sign = "predicts censoring about as strongly as it does events"
    elif is_suggestive and abs(of_event.z) > _CLEAR:
        sign = "goes with the length of follow-up, and its name suggests a summary of that"
    else:
        return ""
    return (
        f"column '{name}' {sign}. If it was recorded over the whole of follow-up, as 'ever "
        "responded' is, it shows an effect where there is none (immortal time). "
        + what_to_do(column, reading)
    )


def what_to_do(column: Column, reading: Reading) -> str:
    if not column.depth:
        return "Remove it from `variables.covariates`, unless it was known at the start"
    key = reading.key_of_visit_time
    return f"Use its value as of {key}; [derive] makes that with `by` or `window`"


def variable_of(column: Column, reading: Reading) -> str:
    """A dummy's name has its level after that of the variable."""
    return max((x for x in reading.features if f"{column.name}=".startswith(f"{x}=")), key=len)

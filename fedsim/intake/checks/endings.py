"""Values of the event column that count as censoring, and may not be."""

import re
from collections.abc import Iterator

import numpy as np

from fedsim import limits
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.study import remedies
from fedsim.tables.labels import label

_CENSORING = re.compile(
    r"^(0|n|no|none|false)$|aliv|living|surviv|cens|lost|ltfu|withdr|drop|complet|ongoing|moved|"
    r"emigr|transfer|consent|free|^no[ nt_-]|unknown|end of|admin|active|follow"
)
_MATTERS = 0.05  # of the events


def check_other_endings(records: Records, reading: Reading, min_cell: int) -> Iterator[str]:
    """Cautions. One value must stand for censoring, and so may any that says so. With an event of
    0, as in CDISC's standard, the others are reasons for censoring."""
    values = records.coded.get(reading.event)
    named = set(map(label, (*reading.event_values, *reading.competing_values)))
    found = None if values is None else values.levels(limits.CATEGORIES)
    if (
        values is None
        or found is None
        or records.event is None
        or not reading.event_values
        or "0" in named
    ):
        return
    counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.labels))
    others = {x: n for x, n in zip(found.labels, counts, strict=True) if x not in named}
    doubtful = [x for x in others if not _CENSORING.search(x)]
    if len(doubtful) == len(others):
        doubtful = sorted(doubtful, key=others.__getitem__)[:-1]
    least = max(min_cell, _MATTERS * records.event.sum())
    if spelt := [values.spelling(x) for x in sorted(doubtful) if others[x] >= least][:4]:
        listed = ", ".join(map(remedies.literal, [*reading.event_values, *spelt]))
        yield (
            f"column '{reading.event}' also holds {' and '.join(map(repr, spelt))}, which counts "
            f"as censoring. If it is the event too, set `variables.event_value = [{listed}]`; if "
            "it rules the event out, list it in `variables.competing_value`. If it is censoring, "
            "`recode` it as that"
        )

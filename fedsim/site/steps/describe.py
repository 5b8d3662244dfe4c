"""The handshake's first answer: counts, categories and scales, with small cells hidden."""

from dataclasses import replace

import numpy as np

from fedsim import limits
from fedsim.protocol.messages import ColumnSummary, Describe, Description, hide_few
from fedsim.site.session import Session
from fedsim.tables.values import Values


def describe(request: Describe, session: Session) -> Description:
    records, reading, min_cell = session.records, session.board.reading, session.min_cell
    if records.problems:
        return Description(0, min_cell, problems=tuple(records.problems))
    left_out = {reason: hide_few(count, min_cell) for reason, count in records.left_out.items()}
    if records.rows < min_cell:
        return Description(hide_few(records.rows, min_cell), min_cell, left_out)
    columns, problems = {}, []
    for name, values in records.variables.items():
        summary = _summarise(values, name in reading.categorical, min_cell)
        if summary is None:
            problems.append(
                f"column '{name}' looks like an identifier or free text (the limits are "
                f"{limits.CATEGORIES} categories of {limits.LABEL_LENGTH} characters). Remove it "
                "from the study, or group its values."
            )
        else:
            columns[name] = summary
    controls = tuple(sorted(name for name, count in records.controls.items() if count >= min_cell))
    return Description(
        records.rows, min_cell, left_out, columns, controls, tuple(problems), tuple(records.notes)
    )


def _summarise(values: Values, categorical: bool, min_cell: int) -> ColumnSummary | None:
    """None for a column whose labels must not leave."""
    rows, blank = len(values.numbers), int(values.blank.sum())
    if rows - blank < min_cell:
        return ColumnSummary("empty", 0, rows)
    summary = ColumnSummary(
        values.kind, rows - blank * (blank >= min_cell), hide_few(blank, min_cell)
    )
    found = values.levels(2 if values.is_numeric and not categorical else limits.CATEGORIES)
    if found is None and values.is_numeric and not categorical:
        filled = np.sort(values.numbers[~values.blank])  # sorted, so that row order cannot matter
        return replace(summary, mean=float(filled.mean()), variance=float(filled.var()))
    if found is None or max(map(len, found[0])) > limits.LABEL_LENGTH:
        return None
    labels, codes = found
    counts = np.bincount(codes[codes >= 0])
    if len(labels) >= 10 and counts[counts < min_cell].sum() > rows / 2:
        return None
    levels = {x: int(n) for x, n in sorted(zip(labels, counts, strict=True)) if n >= min_cell}
    if levels:  # rare rows join the largest count, so that they cannot be found by subtraction
        levels[max(levels, key=levels.__getitem__)] += summary.filled - sum(levels.values())
    spellings = {name: values.spelling(name) for name in levels}
    return replace(summary, levels=levels, spellings=spellings)

"""Sources that hold the same patients, as when one file is given under two names."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from math import erf, log, sqrt
from typing import NamedTuple

import scipy

from fedsim.disclosure.counts import about
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.descriptions import Description

_UNLIKELY = 1e-6  # over all pairs; so small, since the summaries are correlated
_CLOSE = 0.5  # standard errors, within which every summary of a copy lies if it lacks a few rows
_LIKE_IN_SIZE = 0.05
_FLOAT = 1e-9  # of a standard error: what a mean that is not rounded may differ by


class _Summary(NamedTuple):
    """`step` is how finely it is known. Its site may have moved it by up to `blur`."""

    value: float
    variance: float
    step: float
    blur: float = 0.0


def warn_of_copies(sources: Mapping[str, Description], warn: Warn) -> None:
    summaries = {site: dict(_summaries(each)) for site, each in sources.items()}
    copies: dict[str, list[str]] = {}
    pairs = list(combinations(sources, 2))
    for first, second in pairs:
        smaller, larger = sorted((sources[first].rows, sources[second].rows))
        is_known = any(first in others for others in copies.values())
        if (
            not is_known
            and smaller >= (1 - _LIKE_IN_SIZE) * larger
            and _chance_of_likeness(summaries[first], summaries[second]) * len(pairs) < _UNLIKELY
        ):
            copies.setdefault(first, []).append(second)
    for first, others in copies.items():
        warn(
            f"Sites {', '.join([first, *others])} seem to hold the same patients: their summaries "
            "are identical, or far closer than chance allows. Counting them more than once makes "
            "every interval too narrow. Check the files, and keep one in `data.sources`.",
            serious=True,
        )


def _summaries(description: Description) -> Iterator[tuple[tuple[object, ...], _Summary]]:
    """The means of measurements, and the share of patients in each cell of the tables by arm."""
    rows = description.rows
    for name, column in description.columns.items():
        if column.variance:
            variance = column.variance / column.filled
            blur = description.min_cell * sqrt(column.variance) / column.filled
            yield (name,), _Summary(column.mean, variance, _FLOAT * sqrt(variance), blur)
    tables = description.by_arm
    if tables is None:
        return
    counts = {("cells", name): cells[:, 1:] for name, cells in tables.cells.items()}
    if tables.endings is not None and tables.at_risk is not None:
        counts |= {("endings", ""): tables.endings, ("at risk", ""): tables.at_risk[:, -1:]}
    for key, table in counts.items():
        step = description.min_cell if (table < 0).any() else 1
        for place, count in enumerate(about(table).ravel().tolist()):
            variance = max(count * (1 - count / rows), 0.0) / rows**2
            yield (*key, place), _Summary(count / rows, variance, step / rows)


def _chance_of_likeness(
    first: Mapping[tuple[object, ...], _Summary], second: Mapping[tuple[object, ...], _Summary]
) -> float:
    """By Fisher's combination of the chances that each summary would be so close."""
    logs = []
    for key in first.keys() & second.keys():
        error = sqrt(first[key].variance + second[key].variance)
        distance = abs(first[key].value - second[key].value)
        step = max(first[key].step, second[key].step)
        if distance > _CLOSE * error + step + first[key].blur + second[key].blur:
            return 1.0
        if error > step:
            logs.append(log(erf(max(distance, step / 2) / error / sqrt(2))))
    return scipy.special.chdtrc(2 * len(logs), -2 * sum(sorted(logs))) if logs else 1.0

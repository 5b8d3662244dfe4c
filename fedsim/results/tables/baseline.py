"""The table that a paper opens with: each site's patients by arm, from what passed its gate."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from estimators.arrays import IntArray
from fedsim.kernel.messages import FEW
from fedsim.protocols.handshake.descriptions import ColumnSummary, Description, RowCounts
from fedsim.protocols.job import Job
from fedsim.results.document.effects import Plain
from fedsim.results.text.wording import measured_columns

LEGEND = (
    'Where a cell would hold only a few patients, the counts around it are rounded and marked "~". '
    "Rare levels count with the commonest, and means are rounded. With early events, blanks "
    "include those who did not reach the visit."
)
_ENDINGS = ("censored", "events", "competing_events")
_ARMS = ("untreated", "treated")

Shown = int | str
"""A count: exact, or text such as "~15" or "<5"."""


def baseline(job: Job, descriptions: Mapping[str, RowCounts]) -> list[Plain]:
    """One entry for each site and arm, as `result.json` holds them."""
    return [
        {"site": site, "arm": "all" if site == job.target else name, **_entry(description, arm)}
        for site, description in descriptions.items()
        if isinstance(description, Description)
        and description.by_arm is not None
        and not description.problems
        for arm, name in enumerate(_ARMS[: 1 if site == job.target else 2])
    ]


def _entry(description: Description, arm: int) -> Plain:
    tables, min_cell = description.by_arm, description.min_cell
    assert tables is not None

    def shown(counts: IntArray) -> list[Shown]:
        own = counts[arm].tolist()
        return [n if n >= 0 else f"<{min_cell}" if n == FEW else f"~{-n}" for n in own]

    entry: Plain = {"patients": shown(tables.arm_sizes)[0], "columns": {}}
    if tables.endings is not None and tables.at_risk is not None:
        entry |= zip(_ENDINGS, shown(tables.endings), strict=False)
        _, *entry["at_risk"] = shown(tables.at_risk)
    if tables.early_endings is not None:
        early = zip(_ENDINGS, shown(tables.early_endings), strict=False)
        entry |= {f"{ending}_before_landmark": count for ending, count in early}
    for name, column in description.columns.items():
        cells = shown(tables.cells[name]) if name in tables.cells else [entry["patients"]]
        entry["columns"][name] = _column(column, cells)
        if (name, arm) in tables.moments:
            mean, deviation = tables.moments[name, arm].tolist()
            entry["columns"][name] |= {"mean": mean, "sd": deviation}
    return entry


def _column(column: ColumnSummary, cells: list[Shown]) -> Plain:
    *filled, blank = cells
    if column.levels is None:
        return {"blank": blank}
    return {"levels": dict(zip(column.spellings.values(), filled, strict=True)), "blank": blank}


def baseline_table(entries: Sequence[Plain], study: Plain) -> pd.DataFrame:
    """As text, with a row for each line of the table and a column for each site and arm."""
    variables = study["variables"]
    names = [*measured_columns(variables), *variables["covariates"]]
    columns = {
        (entry["site"], entry["arm"]): dict(_lines(entry, names, study["followup"]["grid"]))
        for entry in entries
    }
    order = sorted({key: None for lines in columns.values() for key in lines}, key=lambda k: k[0])
    table = pd.DataFrame(
        {at: [lines.get(key, "") for key in order] for at, lines in columns.items()},
        index=pd.Index([title for _, title in order], name=""),
    )
    return table.rename_axis(columns=["site", "arm"]) if columns else table


def baseline_parts(table: pd.DataFrame, sites_at_once: int) -> Iterator[pd.DataFrame]:
    """The table in parts that are narrow enough to read."""
    sites = list(dict.fromkeys(site for site, _ in table.columns))
    for start in range(0, len(sites), sites_at_once):
        part = table[sites[start : start + sites_at_once]]
        titles = [site if arm == "all" else f"{site}, {arm}" for site, arm in part.columns]
        yield part.set_axis(titles, axis=1).reset_index()


def _lines(
    entry: Plain, names: Sequence[str], grid: Sequence[float]
) -> Iterator[tuple[tuple[float, str], str]]:
    """Each line's rank and title, and its cell."""
    counts = (
        "patients",
        "events",
        "competing_events",
        "censored",
        "events_before_landmark",
        "competing_events_before_landmark",
        "censored_before_landmark",
    )
    for rank, key in enumerate(counts, start=-len(counts) - 1):
        if key in entry:
            yield (
                (rank, key.replace("_before_", " before the ").replace("_", " ").capitalize()),
                str(entry[key]),
            )
    for time, count in zip(grid, entry.get("at_risk", ()), strict=False):
        yield (-1, f"At risk at {time:g}"), str(count)
    for rank, name in enumerate(names):
        column = entry["columns"].get(name, {})
        if "mean" in column:
            yield (rank, f"{name}, mean (SD)"), f"{column['mean']:g} ({column['sd']:g})"
        for level, count in column.get("levels", {}).items():
            yield (rank, f"{name}: {level}"), _with_share(count, entry["patients"])
        if column:
            yield (rank + 0.5, f"{name}: blank"), _with_share(column["blank"], entry["patients"])


def _with_share(count: Shown, patients: Shown) -> str:
    if not count or "<" in f"{count}{patients}" or not patients:
        return str(count)
    part, whole = (int(str(each).lstrip("~")) for each in (count, patients))
    return f"{count} ({min(part / whole, 1):.0%})"

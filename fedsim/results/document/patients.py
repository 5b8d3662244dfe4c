"""The patient flow and the table by arm, from what passed each site's gate."""

from collections.abc import Mapping

from estimators.arrays import IntArray
from estimators.estimand.effects import ARM_NAMES
from fedsim.disclosure.counts import FEW
from fedsim.protocols.handshake.descriptions import Description, RowCounts
from fedsim.protocols.job import Job
from fedsim.results.contents.patients import ArmAtSite, ColumnInArm, PatientFlow, Shown

_ENDINGS = ("censored", "events", "competing_events")


def patient_flow(site: str, counts: RowCounts) -> PatientFlow:
    """Where a count is too small to show, the number read is a lower bound."""
    parts = [counts.rows, *counts.left_out.values()]
    read = sum(abs(count) for count in parts if count != FEW)
    mark = "~" if min(parts) < FEW else ">" if FEW in parts else ""
    flow = PatientFlow(
        site=site,
        read=f"{mark}{read}" if mark else read,
        left_out={why: _shown(count, counts.min_cell) for why, count in counts.left_out.items()},
        analysed=_shown(counts.rows, counts.min_cell),
        min_cell=counts.min_cell,
    )
    further: dict[str, dict[str, Shown]] = {}
    for (source, fate), count in counts.further.items():
        further.setdefault(source, {})[fate] = _shown(count, counts.min_cell)
    if further:
        flow.further = further
    if any(counts.lacking.values()):
        flow.lacking = {visit: _shown(n, counts.min_cell) for visit, n in counts.lacking.items()}
    return flow


def baseline(job: Job, descriptions: Mapping[str, RowCounts]) -> list[ArmAtSite]:
    """One entry for each site and arm. Those of a site that is only in the target form one."""
    entries = []
    for site, description in descriptions.items():
        if isinstance(description, Description) and description.by_arm and not description.problems:
            names = ["all"] if site in job.only_in_target else ARM_NAMES
            entries += [_arm(site, name, description, arm) for arm, name in enumerate(names)]
    return entries


def _shown(count: int, min_cell: int) -> Shown:
    """A count that was rounded is sent negated."""
    if count == FEW:
        return f"<{min_cell}"
    return count if count >= 0 else f"~{-count}"


def _arm(site: str, name: str, description: Description, arm: int) -> ArmAtSite:
    tables = description.by_arm
    assert tables is not None

    def shown(counts: IntArray) -> list[Shown]:
        return [_shown(count, description.min_cell) for count in counts[arm].tolist()]

    (patients,) = shown(tables.arm_sizes)
    entry = ArmAtSite(site=site, arm=name, patients=patients, columns={})
    if tables.endings is not None and tables.at_risk is not None:
        entry = entry.model_copy(update=dict(zip(_ENDINGS, shown(tables.endings), strict=False)))
        entry.at_risk = shown(tables.at_risk)[1:]
    if tables.early_endings is not None:
        early = zip(_ENDINGS, shown(tables.early_endings), strict=False)
        entry = entry.model_copy(update={f"{x}_before_landmark": count for x, count in early})
    for column, summary in description.columns.items():
        *filled, blank = shown(tables.cells[column]) if column in tables.cells else [patients]
        entry.columns[column] = own = ColumnInArm(blank=blank)
        if summary.levels is not None:
            own.levels = dict(zip(summary.spellings.values(), filled, strict=True))
        if (column, arm) in tables.moments:
            own.mean, own.sd = tables.moments[column, arm].tolist()
    return entry

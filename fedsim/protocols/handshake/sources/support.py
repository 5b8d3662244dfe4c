"""Whether the mean over sources rests on enough patients for its interval to hold its level."""

from collections.abc import Iterator, Mapping

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand.effects import ARM_NAMES
from estimators.estimand.layout import Layout, Unit
from fedsim.disclosure.counts import FEW, about
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.study.advice import advice
from fedsim.study.schema import Study
from fedsim.tables.labels import label

_ENOUGH = 20
"""Patients' worth in an arm: four times the usual rule of five for a normal approximation, since
an indirect effect is a product of two estimates, and weights make each patient count for less.
The variance that μ predicts keeps the level down to half as many at a level of a mediator."""


def warn_of_thin_support(study: Study, agreement: Agreement, layout: Layout, warn: Warn) -> None:
    """From the table by arm. Its events run to the end of follow-up, so they may be too many."""
    reading = agreement.reading
    for what, stage, counts in _counts(agreement, layout):
        worth = _patients_worth(layout.units(stage), counts)
        if worth.min() < _ENOUGH:
            arm = ARM_NAMES[int(worth.argmin()) // worth.shape[1]]
            warn(
                f"The {arm} arm of '{reading.treatment}' has the weight of only about "
                f"{worth.min():.0f} {what}, so intervals may cover less often than their level "
                f"says. More {'patients' if reading.is_one_cohort else 'sources'} would help."
                + advice(study, "So would {}, if some are small.", 'analysis.weights = "size"'),
                serious=worth.min() < _ENOUGH / (1 if stage == layout.outcome_stage else 2),
            )


def _counts(agreement: Agreement, layout: Layout) -> Iterator[tuple[str, int, dict[str, IntArray]]]:
    """What is counted, the stage that needs it, and each site's count (arms, cells)."""
    tables = {site: each.by_arm for site, each in agreement.descriptions.items() if each.by_arm}
    endings = {site: each.endings for site, each in tables.items() if each.endings is not None}
    for cell, kind in enumerate(["events", "competing events"][: 1 + layout.chain.competing], 1):
        events = {site: each[:, cell : cell + 1] for site, each in endings.items()}
        yield f"{kind} in '{agreement.reading.event}'", layout.outcome_stage, events
    stages = {layout.chain[stage].observed: stage for stage in layout.chain.mediator_stages}
    for coding in (each for each in agreement.setup.codings if each.is_mediator and each.levels):
        cells = {
            site: each.cells[coding.name]
            for site, each in tables.items()
            if coding.name in each.cells
        }
        levels = {
            site: _by_level(agreement, site, coding.name, own, coding.levels or ())
            for site, own in cells.items()
        }
        yield f"patients at a level of '{coding.name}'", stages[coding.depth], levels


def _by_level(
    agreement: Agreement, site: str, name: str, cells: IntArray, levels: tuple[str, ...]
) -> IntArray:
    """A level that a site did not list is rare there."""
    listed = dict(zip(agreement.descriptions[site].columns[name].spellings, cells.T, strict=False))
    return np.array([listed.get(label(level), [FEW, FEW]) for level in levels]).T


def _patients_worth(units: tuple[Unit, ...], counts: Mapping[str, IntArray]) -> FloatArray:
    """1 / Σ (share² / count): the count that would give one source the variance of the mean."""
    variances = [
        unit.share**2
        * _design_effect(unit)
        / np.maximum(sum(about(counts[x]) for x in unit.sites), 0.5)
        for unit in units
    ]
    return 1 / np.sum(variances, axis=0)


def _design_effect(unit: Unit) -> FloatArray:
    """Kish's n Σ (share² / nₛ), as (arms, 1), where a pool's sites keep weights of their own."""
    if not unit.members:
        return np.ones((2, 1))
    spread = np.sum([each.share**2 / np.array(each.arm_rows) for each in unit.members], axis=0)
    return (np.array(unit.arm_rows) * spread)[:, None]

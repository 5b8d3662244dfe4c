"""One replicate: draw the data, run a whole federation, and score it against the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.inference.curves import area_weights, band
from estimators.inference.estimate import Estimate, Thetas
from estimators.inference.heterogeneity import decompose
from experiments.experiment import Cell
from experiments.truth import Truth
from fedsim.coordinator.conduct import Outcome, conduct
from fedsim.errors import FedsimError
from fedsim.federation import Federation, assemble, find_sources
from fedsim.launch import finish, run_federation
from fedsim.results.effects import bootstrap_summary
from fedsim.seeds import derive_seed
from fedsim.site.sources import Source
from fedsim.study.schema import SitePolicy
from fedsim.tables.files import Table
from fedsim.transport.base import Transport

Row = dict[str, Any]
_SOURCE_KEYS = ("sources", "outcome_sources", "mediator_sources", "later_mediator_sources")


def draw_sources(cell: Cell, dataset: str) -> dict[str, Source]:
    tables = cell.scenario.draw(np.random.default_rng(int(dataset)))
    return find_sources(cell.study, tables)[0]


@dataclass(frozen=True)
class SimulatedSource:
    """A site actor's rows: it draws whichever replicate it is asked about, and keeps its own."""

    cell: Cell
    site: str

    def load(self, columns: Sequence[str], dataset: str) -> Table:
        return draw_sources(self.cell, dataset)[self.site].load(columns, dataset)

    def policy(self) -> SitePolicy:
        return SitePolicy()


def federation_of(cell: Cell, index: int) -> tuple[Federation, tuple[tuple[str, ...], ...]]:
    """A replicate on the local transport, and the sources of the scenario itself by axis."""
    dataset, study = cell.dataset(index), cell.study
    study = study.model_copy(
        update={
            "analysis": study.analysis.model_copy(
                update={"seed": derive_seed(study.analysis.seed, dataset)}
            ),
            "federation": study.federation.model_copy(update={"backend": "local"}),
        }
    )
    sources = draw_sources(cell, dataset)
    federation = assemble(study, sources)
    own = cell.scenario.study().get("data")
    data = study.data.model_copy(update=dict.fromkeys(_SOURCE_KEYS) | own) if own else study.data
    axes = assemble(study.model_copy(update={"data": data}), sources).job.wanted[::-1]
    return replace(federation, job=replace(federation.job, dataset=dataset)), axes


def run_replicate(cell: Cell, index: int, actors: Transport | None = None) -> list[Row]:
    """A row for each estimator and effect, or one row with the cause of a failure."""
    head = {"cell": cell.name, "replicate": index}
    try:
        federation, sources = federation_of(cell, index)
        outcome = (
            run_federation(federation)
            if actors is None
            else finish(conduct(federation.job, actors))
        )
        truth = Truth(cell, sources, outcome)
        return [
            head | _costs(outcome) | {"estimator": name, "effect": effect}
            | _scores(thetas, effect, truth, federation.job.wanted[::-1])
            for name, thetas in outcome.estimates.items()
            for effect in cell.study.effects
        ]  # fmt: skip
    except Exception as error:  # a user's scenario may raise anything
        cause = str(error) if isinstance(error, FedsimError) else f"{type(error).__name__}: {error}"
        return [head | {"error": cause}]


def _costs(outcome: Outcome) -> Row:
    fits = outcome.findings.diagnostics.get("convergence", ())
    return {
        **{key: outcome.communication[key] for key in ("rounds", "bytes", "simulated_seconds")},
        "unconverged": not all(fit["converged"] for fit in fits),
        "sources_left_out": len(
            {site for site, _ in outcome.findings.left_out} | outcome.findings.lost.keys()
        ),
        "warnings": outcome.warnings,
    }


def _scores(thetas: Thetas, effect: str, truth: Truth, wanted: Sequence[Sequence[str]]) -> Row:
    outcome, level = truth.outcome, truth.cell.study.analysis.level
    shares, pairs, curve = (
        outcome.chain.shares[::-1],
        thetas.pairs(effect),
        thetas.over_time(effect),
    )
    components = decompose(pairs, shares)
    row: Row = {
        "level": level,
        "estimate": curve.value[-1],
        "se": curve.se[-1],
        "pair_estimate": _on_full_grid(pairs.value, outcome, wanted),
        "pair_se": _on_full_grid(pairs.se, outcome, wanted),
        "component": list(components),
        "plugin": [c.plugin for c in components.values()],
        "corrected": [c.corrected for c in components.values()],
        "p_value": [np.nan if c.p_value is None else c.p_value for c in components.values()],
    }
    true_pairs, true_curve = truth.of(effect), truth.mean(effect)
    if true_pairs is None or true_curve is None:
        return row
    exact = Estimate(true_pairs[..., -1], np.zeros_like(pairs.covariance))
    row["truth"], row["pair_truth"] = true_curve[-1], _on_full_grid(exact.value, outcome, wanted)
    row["true_component"] = [component.plugin for component in decompose(exact, shares).values()]
    if thetas.draws is not None:
        low, high = bootstrap_summary(thetas, effect, level)["ci"]
        row["bootstrap_covers"] = bool(low <= row["truth"] <= high)
    if len(true_curve) > 1:
        low, high = band(curve, level)
        row["band_covers"] = bool(((low <= true_curve) & (true_curve <= high)).all())
        weights = area_weights(
            outcome.setup.start, truth.cell.study.followup.times, outcome.events_on_grid
        )[1]
        low, high = curve.mapped(weights[None]).interval(level)
        row["rmst_covers"] = bool(low[0] <= weights @ true_curve <= high[0])
    return row


def _on_full_grid(
    values: FloatArray, outcome: Outcome, wanted: Sequence[Sequence[str]]
) -> FloatArray:
    """Flatten over all the sources asked for, with NaN for those that this replicate left out."""
    for axis, units in enumerate(outcome.chain.stages[::-1]):
        if not outcome.plan.is_pool(units[0]):
            padded = np.insert(values, len(units), np.nan, axis=axis)
            values = padded.take(pd.Index(units).get_indexer(wanted[axis]), axis=axis)
    return values.ravel()

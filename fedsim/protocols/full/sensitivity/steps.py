"""The sums behind the bound on unmeasured confounding.

`estimators.sensitivity.bound` has the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, weighted
from estimators.estimand.effects import COMPETING, EFFECTS, MEDIATOR
from estimators.estimand.layout import Layout
from estimators.formulas.evaluation import Evaluation
from estimators.sensitivity.benchmarks import Gains, Projections
from estimators.sensitivity.bound import supplying
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, WeightedTotal
from fedsim.kernel.steps import Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.among import own_outcome_unit
from fedsim.protocols.at_site.groups import Evaluations, Group
from fedsim.protocols.full.estimates.steps.normalising import Normaliser

_WORDS = "sums for the sensitivity bound"


@declare
@dataclass(frozen=True)
class BoundKey:
    effect: str
    competing: bool
    unit: str  # of the outcome


def covariate_columns(setup: Setup) -> dict[str, range]:
    codings = [coding for coding in setup.codings if not coding.depth and coding.columns]
    edges = pairwise(accumulate((len(coding.columns) for coding in codings), initial=0))
    return {coding.name: range(*edge) for coding, edge in zip(codings, edges, strict=True)}


@declare
@dataclass(frozen=True, eq=False)
class SumSensitivity(Step):
    """As an outcome source, give the sums for each of `effects`.

    `totals` has what a pool's weights add up to, by θ. A site that serves alone knows its own.
    """

    effects: tuple[str, ...]
    totals: FloatArray | None

    def _keys(self, layout: Layout, site: str) -> Iterator[BoundKey]:
        if unit := layout.units_of(site).get(layout.outcome_stage):
            for competing in layout.chain.events:
                yield from (BoundKey(effect, competing, unit.name) for effect in self.effects)

    def _square_shapes(self, layout: Layout, site: SiteName) -> dict[BoundKey, Shape]:
        return dict.fromkeys(self._keys(layout, site), (2 + len(layout.suppliers[MEDIATOR]),))

    def _gain_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[BoundKey, Shape]:
        shape = (len(Gains._fields), len(covariate_columns(setup)))
        return dict.fromkeys(self._keys(layout, site), shape) if all(shape) else {}

    squares = Summed(
        _WORDS,
        parts=_square_shapes,
        form=WeightedTotal,
        thin_entries=True,
        among=own_outcome_unit,
        outcomes=(),
    )
    """Σ S(1 − S); then Σ (α / n)² for the mean over mediator sources, and for each of them."""
    gains = Summed(
        _WORDS,
        parts=_gain_shapes,
        form=Estimated,
        among=own_outcome_unit,
        outcomes=(),
        rounded="relative",
    )

    def at_site(
        self,
        cohort: Cohort,
        evaluations: Evaluations,
        normaliser: Normaliser,
        setup: Setup,
        layout: Layout,
        site: SiteName,
    ) -> Sending:
        spec = supplying(setup.specs)
        stage = layout.outcome_stage
        keys = list(self._keys(layout, site))
        if spec is None or not keys:
            return
        every = {x.estimand.label: (group, x) for group, x in evaluations.of_stage(spec, stage)}
        shares = [unit.share for unit in layout.suppliers[MEDIATOR]]
        covariates = covariate_columns(setup)
        for key in keys:
            labels = [COMPETING * key.competing + label for label in EFFECTS[key.effect].labels]
            if labels[0] not in every:  # a site in a pool may lack an arm
                continue
            (group, plus), (_, minus) = (every[label] for label in labels)
            contrasts = self._weights(plus, normaliser) - self._weights(minus, normaliser)
            patient = group.rows.patient
            survival = plus.regression(stage)[..., -1, :].ravel()
            of_mean = shares @ contrasts
            squares = np.vstack([survival * (1.0 - survival), of_mean**2, contrasts**2])
            counted = weighted(np.ones(len(patient)), plus.row_weights(stage))
            yield self.squares(WeightedTotal(counted, squares, patient), key)
            if covariates:
                projections = _projections(cohort, plus, group, list(covariates.values()))
                gains = projections.gains(survival, of_mean, plus.site_odds(stage).ravel())
                yield self.gains(Estimated(np.array(gains), patient), key)

    def _weights(self, evaluation: Evaluation, normaliser: Normaliser) -> FloatArray:
        """Ω (mediator sources, rows), untruncated. It adds up to the share of the target that would
        pass any landmark."""
        weights = evaluation.untruncated_weight(evaluation.outcome_stage)
        weights = weights.reshape(-1, len(evaluation.rows))
        if self.totals is not None:
            return weights / self.totals[evaluation.index][:, None]
        stage = evaluation.outcome_stage
        totals = weighted(weights, evaluation.row_weights(stage)).sum(axis=1)
        return weights * (np.ravel(normaliser.reaching(evaluation, stage)) / totals)[:, None]


def _projections(
    cohort: Cohort, evaluation: Evaluation, group: Group, covariates: list[range]
) -> Projections:
    in_group = np.zeros(len(cohort), dtype=bool)
    in_group[group.places] = True
    landmark = evaluation.chain[-1].start
    reached = np.flatnonzero(in_group | (cohort.last - cohort.ended >= landmark))
    cohort = cohort.completed(evaluation.spec.imputation).take(reached)
    in_group = in_group[reached]
    columns = evaluation.layout.columns
    min_cell = evaluation.predictor.min_cell
    return Projections(cohort, in_group, columns, covariates, min_cell)

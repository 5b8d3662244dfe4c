"""A site's word on what its rows could show in the models that it shares with others."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from estimators.estimand.layout import Layout
from estimators.formulas.nested import nested_terms, supported_design
from estimators.learners.base import regression_set
from estimators.nuisances.fitted import MomentKey
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Flags
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.groups import Groups
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.full.shared_models.steps.records import RegressionReader


@declare
@dataclass(frozen=True, eq=False)
class TryJointly(Step):
    """Say which terms of each regression you would not withhold.

    Also say, for each specification, stage and arm, whether you could add to your pool's b.
    """

    regressions: dict[int, Regression]

    def _terms(self) -> dict[int, Shape]:
        return {number: (len(each.terms),) for number, each in self.regressions.items()}

    def _pooled(self, setup: Setup, layout: Layout, site: SiteName) -> dict[MomentKey, Shape]:
        return {
            MomentKey("inverse", spec.number, stage, unit.name, estimand.arms[stage]): ()
            for stage, unit in layout.units_of(site).items()
            for spec, estimand in product(setup.specs, layout.estimands)
            if unit.is_pool and (spec.regresses(stage, False) or spec.regresses(stage, True))
        }

    shown = Gathered("eligibility", parts=_terms, form=Flags)
    can_regress = Gathered("eligibility", parts=_pooled, form=Flags)

    def at_site(
        self,
        reader: RegressionReader,
        groups: Groups,
        setup: Setup,
        layout: Layout,
        policy: Policy,
        site: SiteName,
    ) -> Sending:
        for number, regression in self.regressions.items():
            shown = reader.records(regression).released.any(axis=1)
            yield self.shown(Flags(np.array(shown)), number)
        for key in self._pooled(setup, layout, site):
            spec = setup.specs[key.spec]
            link = layout.chain[key.stage]
            rows = groups.at(key.stage, key.arm).rows.completed(spec.imputation)
            training = regression_set(
                rows, layout.columns, link.depth, policy.min_cell, since=link.since
            )
            terms = nested_terms(spec, layout, key.stage, layout.units_of(site)[key.stage])
            supported = supported_design(terms, training, pooled=True)
            yield self.can_regress(Flags(np.array(supported.any())), key)

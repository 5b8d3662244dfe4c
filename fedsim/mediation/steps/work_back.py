"""`Regress` and `SolveFluctuations` for several stages in one round."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from estimators.fitted import FluctuationKey, NestedKey
from estimators.layout import Layout
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, FittedModel, Mean
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Entry, Gathered, Relayed, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName
from fedsim.mediation.facts import Setup
from fedsim.mediation.site.disclosure import inspect_models
from fedsim.mediation.site.fitting import LocalFitter
from fedsim.mediation.site.groups import Evaluations
from fedsim.mediation.steps.fluctuate import SolveFluctuations
from fedsim.mediation.steps.regress import NestedLossKey, Regress


@declare
@dataclass(frozen=True)
class WorkBack(Step):
    """Fit and fluctuate each of some stages in turn, on your rows alone."""

    stages: tuple[int, ...]

    def _joined(self, of_stage: Callable[[int], Mapping[Any, Shape]]) -> dict[Any, Shape]:
        return {key: shape for stage in self.stages for key, shape in of_stage(stage).items()}

    def _models(self, setup: Setup, layout: Layout, site: SiteName) -> dict[NestedKey, Shape]:
        return self._joined(lambda stage: Regress(stage, False).model_shapes(setup, layout, site))

    def _losses(self, setup: Setup, layout: Layout, site: SiteName) -> dict[NestedLossKey, Shape]:
        return self._joined(lambda stage: Regress(stage, False).loss_shapes(setup, layout, site))

    def _epsilon(self, setup: Setup, layout: Layout, site: SiteName) -> dict[FluctuationKey, Shape]:
        return self._joined(lambda stage: SolveFluctuations(stage).shapes(setup, layout, site))

    models = Relayed("fitted models", parts=_models, form=FittedModel, inspect=inspect_models)
    losses = Gathered("losses", parts=_losses, form=Mean, thin_entries=True, rounded="relative")
    epsilon = Relayed("fluctuation coefficients", parts=_epsilon, form=Estimated)

    def at_site(
        self,
        evaluations: Evaluations,
        fitter: LocalFitter,
        setup: Setup,
        layout: Layout,
        site: SiteName,
        policy: Policy,
    ) -> Sending:
        for stage in self.stages:
            fitting = Regress(stage, False).at_site(evaluations, fitter, setup, layout, site)
            yield from _keeping(fitting, evaluations)
            solving = SolveFluctuations(stage).at_site(evaluations, setup, layout, policy)
            yield from _keeping(solving, evaluations)


def _keeping(sending: Sending, evaluations: Evaluations) -> Sending:
    """What follows in this round builds on each b and ε."""
    for entry in sending:
        match entry:
            case Entry(key=NestedKey() as key, contribution=FittedModel(model=models)):
                evaluations.fitted.keep(key, models)
            case Entry(key=FluctuationKey() as key, contribution=Estimated(values=epsilon)):
                evaluations.fitted.keep(key, epsilon)
        yield entry

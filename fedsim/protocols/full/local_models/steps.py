"""Fitting, with cross-fitting, the nuisance models that need one site's rows alone."""

from dataclasses import dataclass, replace
from typing import cast

from estimators.estimand.nuisance import PROPENSITY, Nuisance
from estimators.learners.base import CannotFitError
from estimators.models.basis import polynomial_terms, term_in_words
from estimators.models.linear import Linear
from estimators.nuisances.fitted import NuisanceKey
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import FittedModel, Mean, Text
from fedsim.kernel.steps import Gathered, Relayed, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.disclosure import inspect_models
from fedsim.protocols.at_site.fitting import LocalFitter, NuisanceFit
from fedsim.protocols.rests_on import of_loss


@declare
@dataclass(frozen=True)
class LossKey:
    spec: int
    nuisance: Nuisance
    held_out: bool


def _wanted(stages: tuple[int, ...], setup: Setup, site: str) -> dict[NuisanceKey, list[int]]:
    """Each model that a site fits alone, with the stages that need it."""
    found: dict[NuisanceKey, list[int]] = {}
    for spec in setup.specs:
        for nuisance, stage in spec.needs:
            known = nuisance == PROPENSITY and site in setup.known_treatment
            if stage in stages and not nuisance.is_membership and not known:
                found.setdefault(NuisanceKey(spec.number, nuisance, site), []).append(stage)
    return found


def _is_compared(key: NuisanceKey, setup: Setup) -> bool:
    """Whether a model is also fitted with main effects alone, if it has more."""
    spec = setup.specs[key.spec]
    return spec is setup.searching and spec.searches(key.nuisance) and setup.resample is None


def _chosen_terms(fit: NuisanceFit, setup: Setup) -> list[str]:
    names: dict[str, None] = {}
    for of_fold in fit.models:
        columns = of_fold.strata.columns(setup.columns)
        main = polynomial_terms(columns, 1)
        for model in of_fold.models.values():
            added = (term for term in cast(Linear, model).terms if term not in main)
            names |= dict.fromkeys(term_in_words(term, columns) for term in added)
    return list(names)


def _decline(key: NuisanceKey, stages: list[int], error: CannotFitError) -> Sending:
    reason = Text(f"its {key.nuisance.name} model would rest on {error.basis}")
    for stage in stages:
        yield FitLocally.declined(reason, stage)


@declare
@dataclass(frozen=True)
class FitLocally(Step):
    """Fit the models that some stages need from your rows."""

    stages: tuple[int, ...]

    def _model_shapes(self, setup: Setup, site: SiteName) -> dict[NuisanceKey, Shape]:
        specs = setup.specs
        keys = list(_wanted(self.stages, setup, site))
        keys += [replace(key, main_effects_alone=True) for key in keys if _is_compared(key, setup)]
        return {
            key: (specs[key.spec].folds, *specs[key.spec].extent(key.nuisance, setup.intervals))
            for key in keys
        }

    def _compared(self, setup: Setup, site: SiteName) -> dict[Nuisance, Shape]:
        keys = _wanted(self.stages, setup, site)
        return {key.nuisance: () for key in keys if _is_compared(key, setup)}

    def _loss_shapes(self, setup: Setup, site: SiteName) -> dict[LossKey, Shape]:
        return {
            LossKey(key.spec, key.nuisance, held_out): ()
            for key in _wanted(self.stages, setup, site)
            for held_out in (False, True)
        }

    def _by_stage(self) -> dict[int, Shape]:
        return dict.fromkeys(self.stages, ())

    def _fitted(self, key: LossKey) -> tuple[str, ...]:
        return of_loss(key.nuisance)

    models = Relayed("fitted models", parts=_model_shapes, form=FittedModel, inspect=inspect_models)
    losses = Gathered(
        "losses",
        parts=_loss_shapes,
        form=Mean,
        thin_entries=True,
        dispensable=True,
        outcomes=_fitted,
        rounded="relative",
    )
    declined = Gathered("eligibility", parts=_by_stage, form=Text)
    chosen = Gathered("names of chosen terms", parts=_compared, form=Text)

    def at_site(self, fitter: LocalFitter, setup: Setup, site: SiteName) -> Sending:
        for key, stages in _wanted(self.stages, setup, site).items():
            try:
                fit = fitter.fit(setup.specs[key.spec], key.nuisance)
            except CannotFitError as error:
                yield from _decline(key, stages, error)
                continue
            yield from fit.notes
            yield self.models(FittedModel(fit.models, fit.trained_on), key)
            if len(fit.losses) and not setup.specs[key.spec].is_repeat:
                loss_key = LossKey(key.spec, key.nuisance, held_out=len(fit.models) > 1)
                yield self.losses(Mean(fit.losses, fit.patients), loss_key)
            if _is_compared(key, setup) and (names := _chosen_terms(fit, setup)):
                yield from (self.chosen(Text(name), key.nuisance) for name in names)
                spec = replace(setup.specs[key.spec], main_effects_alone=True)
                plain = fitter.fit(spec, key.nuisance)
                model = FittedModel(plain.models, plain.trained_on)
                yield self.models(model, replace(key, main_effects_alone=True))


@declare
@dataclass(frozen=True)
class TryLocally(Step):
    """For `check`: say which stages you would decline for want of patients. Nothing is fitted."""

    stages: tuple[int, ...]

    declined = FitLocally.declined

    def at_site(self, fitter: LocalFitter, setup: Setup, site: SiteName) -> Sending:
        for key, stages in _wanted(self.stages, setup, site).items():
            try:
                fitter.try_rows(setup.specs[key.spec], key.nuisance)
            except CannotFitError as error:
                yield from _decline(key, stages, error)

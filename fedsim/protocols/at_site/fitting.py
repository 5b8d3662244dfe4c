"""Fitting a model on one site's rows alone, once for each fold."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort
from estimators.estimand.nuisance import Nuisance
from estimators.learners.base import ROWS_PER_PARAMETER, CannotFitError, Fit, Learner, TrainingSet
from estimators.learners.consensus import NO_CONSENSUS, Consensus, TermEvidence, agree_on_terms
from estimators.learners.glm import select_terms
from estimators.learners.stepwise import Stepwise, evidence_of, is_seedless
from estimators.models.base import Model
from estimators.models.basis import polynomial_terms
from estimators.nuisances.model_set import ModelSet
from estimators.nuisances.risk_sets import count_outcomes
from estimators.nuisances.strata import Strata, StratifiedModel, stratify
from fedsim.disclosure.outcomes import OutcomeCounts
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.setup import Setup
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Caution, Note
from fedsim.kernel.supplies import SharedState, provider
from fedsim.protocols.at_site.disclosure import TrainedOn, rests_on_a_few
from fedsim.protocols.at_site.groups import Groups
from fedsim.protocols.at_site.simplified import SimplifiedModels
from fedsim.protocols.handshake.common_ground import AgreedTerms
from fedsim.protocols.rests_on import WITHOUT_RARE_OUTCOME, nominal_hazards

SMALL_ARM = 100
"""Below this many patients in an arm, the default learner adds no terms, and has no folds."""

_FEW_RECORDS = 50_000

NOT_CALIBRATED = (
    "does not predict probabilities: they disagree with the rows that it was fitted to, which "
    "biases the estimates. Remove class weights and resampling from the learner, or calibrate it"
)


class NuisanceFit(NamedTuple):
    """A model for each fold, with each record's loss: out of fold, if there are several."""

    models: tuple[StratifiedModel, ...]
    trained_on: TrainedOn
    losses: FloatArray
    patients: IntArray
    notes: list[Note | Caution]


class _NuisanceRecords(NamedTuple):
    strata: Strata
    folds: int
    by_stratum: dict[int, tuple[TrainingSet, IntArray]]  # with the cohort row of each record
    trained_on: TrainedOn


@provider
class LocalFitter:
    def __init__(
        self,
        picker: Picker,
        cohort: Cohort,
        groups: Groups,
        setup: Setup,
        policy: Policy,
        state: SharedState,
        simplified: SimplifiedModels,
        known: OutcomeCounts,
    ) -> None:
        self.patients = cohort.patient
        self._simplified = simplified
        self._known = known
        self._picker = picker
        self._cohort = cohort
        self._setup = setup
        self._state = state
        self._kept: dict[tuple[int, Nuisance], _NuisanceRecords] = {}
        self._min_cell = policy.min_cell
        self._smaller_arm = min(groups.at(0, arm).patients for arm in (0, 1))

    def learner(self, spec: ModelSet, kind: str) -> tuple[Learner, int]:
        """The learner and the number of folds that this site uses.

        Models of different folds must differ by `min_cell` patients, or there is only one.
        """
        learner = spec.learners[kind]
        if self._smaller_arm < SMALL_ARM and isinstance(learner, Stepwise):
            return replace(learner, max_terms=0), 1
        return learner, spec.folds if self._smaller_arm >= spec.folds * self._min_cell else 1

    def seed(self, nuisance: Nuisance, *purpose: int) -> int:
        return self._picker.seed(nuisance.kind, nuisance.depth, *purpose)

    def evidence(self, nuisance: Nuisance) -> tuple[TermEvidence, IntArray] | None:
        """On a model's terms, with the patients behind it; None if there are too few."""
        assert self._setup.searching is not None
        for training, _ in self._records(self._setup.searching, nuisance).by_stratum.values():
            if training.patients >= max(self._min_cell, ROWS_PER_PARAMETER):
                return evidence_of(training), training.patient
        return None

    @cached_property
    def _consensus(self) -> dict[Nuisance, Consensus]:
        """What the sites agreed on; and for any other model, what this site's own rows say."""
        agreed = self._state.get(AgreedTerms.__name__, AgreedTerms()).by_model
        others = (nuisance for nuisance in self._setup.with_consensus if nuisance not in agreed)
        own = {nuisance: found[0] for nuisance in others if (found := self.evidence(nuisance))}
        return {x: each.without_centres() for x, each in agree_on_terms(own).items()} | agreed

    def fit(self, spec: ModelSet, nuisance: Nuisance) -> NuisanceFit:
        """Fit a binary nuisance, or raise `CannotFitError`."""
        cohort = self._cohort
        learner, _ = self.learner(spec, nuisance.kind)
        strata, folds, records, trained_on = self._records(spec, nuisance)
        models: list[dict[int, Model]] = [{} for _ in range(folds)]
        losses: list[FloatArray] = [np.zeros(0)]
        patients = [cohort.patient[:0]]
        notes = list[Note | Caution]()
        if folds < spec.folds and learner is spec.learners[nuisance.kind]:
            notes.append(
                Note(f"it has too few patients for {spec.folds} folds, so it does not cross-fit")
            )
        if isinstance(learner, Stepwise) and spec.searches(nuisance):
            learner = replace(learner, consensus=self._consensus.get(nuisance, NO_CONSENSUS))
            learner = learner.with_main_effects_alone() if spec.main_effects_alone else learner
        for stratum, (whole, rows) in records.items():
            for fold in range(folds):
                seed = self.seed(nuisance, stratum, spec.split, fold)
                fit = _fit_effect(learner, replace(trained_on(fold, stratum), seed=seed), strata)
                models[fold][stratum] = fit.model
                notes += fit_notes(fit, nuisance.name)
                scored = whole.take(cohort.folds[spec.split, rows] == fold) if folds > 1 else whole
                if len(scored.patient):
                    loss, patient = scored.losses(fit.model)
                    losses.append(loss)
                    patients.append(patient)
        fitted = tuple(StratifiedModel(strata, by_stratum) for by_stratum in models)
        return NuisanceFit(
            fitted, trained_on, np.concatenate(losses), np.concatenate(patients), notes
        )

    def try_rows(self, spec: ModelSet, nuisance: Nuisance) -> None:
        """Raise what `fit` would for want of patients, without fitting anything."""
        learner, _ = self.learner(spec, nuisance.kind)
        strata, folds, records, trained_on = self._records(spec, nuisance)
        for stratum, fold in product(records, range(folds)):
            training = trained_on(fold, stratum)
            _require_patients(training)
            terms = polynomial_terms(training.columns, 0)
            _, withheld, _ = select_terms(terms, training.design(terms), training)
            _require_effect(training, strata, withheld if is_seedless(learner) else ())

    def _records(self, spec: ModelSet, nuisance: Nuisance) -> _NuisanceRecords:
        """A small site's are kept, since its evidence and two fits use them."""
        key = (spec.number, nuisance)
        found = self._kept.get(key) or self._list_records(spec, nuisance)
        is_small = len(self._cohort) * self._setup.intervals < _FEW_RECORDS
        if is_small and spec is self._setup.searching:
            self._kept[key] = found
        return found

    def _list_records(self, spec: ModelSet, nuisance: Nuisance) -> _NuisanceRecords:
        setup = self._setup
        cohort = self._cohort.completed(spec.imputation)
        extent = spec.extent(nuisance, setup.intervals)
        seen = count_outcomes(nuisance, cohort, setup.columns, *extent) > 0
        unmodelled = nominal_hazards(nuisance, setup, self._known)
        for arm in (arm for arm in (0, 1) if (nuisance, arm) in self._simplified.own_rates):
            unmodelled[arm] = WITHOUT_RARE_OUTCOME[nuisance.kind]
        strata = stratify(
            nuisance, seen, spec.stratified, setup.arms_modelled(nuisance), unmodelled
        )
        learner, folds = self.learner(spec, nuisance.kind)
        records = {
            stratum: strata.person_periods(cohort, setup.columns, self._min_cell)
            if isinstance(learner, Stepwise) and not spec.stratified
            else strata.training_set(stratum, cohort, setup.columns, self._min_cell)
            for stratum in strata.modelled
        }

        if folds > 1 and not self._folds_have_enough(spec, strata, records.values(), cohort):
            folds = 1

        def trained_on(fold: int, stratum: int) -> TrainingSet:
            whole, rows = records[stratum]
            return whole.take(cohort.folds[spec.split, rows] != fold) if folds > 1 else whole

        return _NuisanceRecords(strata, folds, records, trained_on)

    def _folds_have_enough(
        self,
        spec: ModelSet,
        strata: Strata,
        records: Iterable[tuple[TrainingSet, IntArray]],
        cohort: Cohort,
    ) -> bool:
        """Two folds' models differ by those folds, so each fold must meet the threshold."""
        return not any(
            rests_on_a_few(strata, whole.take(cohort.folds[spec.split, rows] == fold))
            for whole, rows in records
            for fold in range(spec.folds)
        )

    def seen_for_sharing(self, spec: ModelSet, nuisance: Nuisance) -> BoolArray:
        """Say where each outcome occurs among enough patients at risk, as (2, arms, intervals).

        An arm that the site would leave out of a shared fit shows nothing. One model for both arms
        needs only to know where either has its outcome.
        """
        extent = spec.extent(nuisance, self._setup.intervals)
        counts = count_outcomes(nuisance, self._cohort, self._setup.columns, *extent)
        if spec.stratified:
            return (counts > 0) & (counts.sum(axis=0) >= self._min_cell)
        left_out = [
            *nominal_hazards(nuisance, self._setup, self._known),
            *(
                arm
                for model, arm in self._simplified.in_pool(self._known.pooled)
                if model == nuisance
            ),
        ]
        counts[:, left_out] = 0
        seen = (counts > 0) & (counts.sum(axis=(0, 1)) >= self._min_cell)
        seen[1] = seen[1].any(axis=0) & seen.any(axis=(0, 2))[:, None]
        return seen


def _fit_effect(learner: Learner, training: TrainingSet, strata: Strata) -> Fit:
    """Fit, but never without the terms that carry the effect."""
    _require_patients(training)
    fit = learner.fit(training)
    _require_effect(training, strata, fit.withheld)
    return fit if strata.stratified or strata.compares_arms else replace(fit, redundant=False)


def _require_patients(training: TrainingSet) -> None:
    if training.patients < training.min_cell:
        raise CannotFitError(f"fewer than {training.min_cell} patients")


def _require_effect(training: TrainingSet, strata: Strata, withheld: Collection[str]) -> None:
    for column, values in zip(training.columns, training.x, strict=True):
        if column.role in strata.essential_roles:
            thin = np.ptp(values) == 0 or training.is_thin(values, training.min_cell)
            if thin or column.name in withheld:
                raise CannotFitError(f"too few patients to show the effect of '{column.name}'")


def fit_notes(fit: Fit, kind: str) -> Iterator[Note | Caution]:
    """Say what a fit left out, or that it did not settle."""
    if not fit.calibrated:
        yield Caution(f"its {kind} model {NOT_CALIBRATED}")
    if fit.withheld:
        yield Note(f"its {kind} model leaves out terms that too few patients support")
    if fit.redundant:
        yield Note("its models leave out columns that are constant or collinear there")
    if not fit.converged:
        yield Note(
            f"its {kind} model did not converge, as happens when a column separates the outcomes"
        )

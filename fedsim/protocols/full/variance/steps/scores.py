"""Each row's scores in the parametric models that its site helped to fit.

A model's parameters are the site's own (α), or common to several sites (β); a model that borrows
has both. With H = Hαα + penalty, a row's score s moves θ by

    (∂θ/∂α) H⁻¹ sα  +  (∂θ/∂β − ∂θ/∂α · H⁻¹Hαβ) · (Σ over sites of the information on β)⁻¹ · s̃β,

where s̃β = sβ − Hβα H⁻¹ sα, and a site's information on β is Hββ − Hβα H⁻¹ Hαβ.
"""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort
from estimators.estimand.layout import Layout
from estimators.models.basis import Factor, with_role
from estimators.models.linear import Linear
from estimators.models.newton import invert, invert_independent
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.strata import Strata
from estimators.variance.sandwich import parameter_count, parameters_by_stratum
from fedsim.intake.setup import Setup
from fedsim.kernel.contributions import Information
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.supplies import SharedState, SiteName, transient_provider
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.full.shared_models.steps.records import RegressionReader


class StratumInformation(NamedTuple):
    matrix: FloatArray
    patients: IntArray  # those behind it


class Scores(NamedTuple):
    is_own: BoolArray  # by parameter
    own: FloatArray  # sα (parameters, rows)
    inverse: FloatArray  # H⁻¹
    coupling: FloatArray  # H⁻¹ Hαβ
    common: FloatArray  # s̃β
    information: list[StratumInformation]  # on β


@transient_provider
class ModelScores:
    def __init__(
        self,
        site: SiteName,
        cohort: Cohort,
        reader: RegressionReader,
        state: SharedState,
        setup: Setup,
        layout: Layout,
        blur: Blur,
    ) -> None:
        self._site = site
        self._cohort = cohort
        self._layout = layout
        self._blur = blur
        self._rows = len(cohort)
        self._reader = reader
        self._fitted = FittedModels(state)
        self._specs = setup.specs
        self._shared = [each for each in state.values() if isinstance(each, Regression)]
        self._found: dict[NuisanceKey, Scores] = {}

    def of(self, key: NuisanceKey) -> Scores:
        if key not in self._found:
            self._found[key] = self._score(key)
        return self._found[key]

    def _patients_behind(self, wanted: Regression) -> tuple[int, ...]:
        """As in its fit, so that it has the same secret weights."""
        names = attrgetter("nuisance", "stratum", "imputation", "terms")
        return next((x.patients for x in self._shared if names(x) == names(wanted)), ())

    def _score(self, key: NuisanceKey) -> Scores:
        model = self._fitted.parametric(key)
        count = parameter_count(model)
        borrowed = self._fitted.own_terms(key)
        scores = np.zeros((count, self._rows))
        information = np.zeros((count, count))
        is_own = np.full(count, key.unit == self._site)
        penalty = np.zeros(count)
        strata = None if isinstance(model, Linear) else model.strata
        behind = []
        is_shared = key.unit != self._site or borrowed is not None
        imputation = self._specs[key.spec].imputation
        for stratum, (linear, place) in parameters_by_stratum(model).items():
            classes = len(linear.coefficients) + 1
            regression = Regression(
                key.nuisance, linear.terms, classes, strata, stratum, None, imputation
            )
            if is_shared:
                regression = replace(regression, patients=self._patients_behind(regression))
            records = self._reader.records(regression)
            here = records.likelihood(linear.coefficients)
            is_estimated = np.any(linear.coefficients.T, axis=1, keepdims=True)
            estimated = records.released * is_estimated
            by_record = (-here.errors[:, None] * estimated).reshape(linear.coefficients.size, -1)
            scores[place] = [np.bincount(records.rows, x, self._rows) for x in by_record]
            if strata is not None and not strata.stratified and is_shared and self._blur.secret:
                self._hide_steps(scores[place], linear, strata)
            information[place, place] = Information(
                records.blurred * is_estimated, here.probabilities, records.patient
            ).summed()
            if borrowed is not None:
                is_own[place] = np.isin(np.arange(len(linear.terms)), borrowed)
            if key.unit == self._site:
                penalty[place] = linear.penalty
            behind.append(records.patient if records.patients else records.patient[:0])
        of_own = information[is_own]
        inverse = of_own[:, is_own] + np.diag(penalty[is_own])
        inverse = invert(inverse) if is_own.any() else inverse
        coupling = inverse @ of_own[:, ~is_own]
        on_common = information[np.ix_(~is_own, ~is_own)] - of_own[:, ~is_own].T @ coupling
        blocks = np.array_split(np.arange(len(on_common)), len(behind)) if behind else []
        by_stratum = [
            StratumInformation(on_common[np.ix_(block, block)], patients)
            for block, patients in zip(blocks, behind, strict=True)
        ]
        own = scores[is_own]
        common = np.vstack([np.ones(self._rows), scores[~is_own] - coupling.T @ own])
        common = self._blur.mixed(common, self._cohort.marks, ("scores", key.nuisance.label))[1:]
        return Scores(is_own, own, inverse, coupling, common, by_stratum)

    def _hide_steps(self, scores: FloatArray, linear: Linear, strata: Strata) -> None:
        """Part the scores of a shared model's intervals from their rows, in place.

        Their products with a row's influence would be a curve at every point of the grid. So each
        is split into its projection on the curve's own points, and a remainder. The remainder is
        spread over all rows, which keeps its own cross-products. That of censoring is dropped,
        since it only cancels against the rows' influence.
        """
        places = with_role(strata.columns(self._layout.columns), "interval")
        lines = np.array([linear.terms.index((Factor(place),)) for place in places], dtype=int)
        # A step's score is the sum over the intervals from its own on.
        after = np.searchsorted(strata.steps, self._layout.horizons[:-1])
        kept = np.append(0, lines[np.unique(after[after < len(lines)])])
        hidden = np.setdiff1d(lines, kept)
        for arm in (0, 1) if len(hidden) else ():
            rows = np.flatnonzero((self._cohort.arm == arm) & (scores[0] != 0))
            known, steps = scores[np.ix_(kept, rows)], scores[np.ix_(hidden, rows)]
            projected = steps @ known.T @ invert_independent(known @ known.T) @ known
            if strata.nuisance.kind != "censoring" and len(rows):
                marks = self._cohort.take(rows).marks
                projected += self._blur.scattered(
                    steps - projected, marks, (strata.nuisance.label, arm)
                )
            scores[np.ix_(hidden, rows)] = projected

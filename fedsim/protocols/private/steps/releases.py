"""The steps of a private run. Each patient's contribution follows from their own row and the
request, and the gate clips it to the declared bound."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import Estimand
from estimators.private.influence import SourceModels, influence_terms
from estimators.private.sample import Forms, Sample
from estimators.private.terms import CovariateTerms, Prior, stacked
from fedsim.intake.instructions import PublicDomains
from fedsim.intake.records import BEFORE_LANDMARK, Records
from fedsim.intake.row_by_row import UNUSABLE, coded
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Gram, Histogram, Total
from fedsim.kernel.steps import Gathered, Sending, Shape, Step
from fedsim.protocols.private.steps.rows import PrivateRows


class Fate(IntEnum):
    """The cells of `Census.fates`, for each arm. Rows that are left out count under arm 0."""

    NO_MEDIATOR = 0
    ENDED_EARLIER = 1
    IN_LAST_INTERVAL = 2
    UNUSABLE = 3
    NOT_PAST_LANDMARK = 4


LEFT_OUT = {UNUSABLE: Fate.UNUSABLE, BEFORE_LANDMARK: Fate.NOT_PAST_LANDMARK}


@declare
@dataclass(frozen=True)
class ReadHeader(Step):
    """Open your table, and refuse if it lacks a column. This releases nothing of the rows."""

    def at_site(self, records: Records) -> Sending:
        return iter(())


@declare
@dataclass(frozen=True)
class Census(Step):
    """Count your patients by fate, by the end of their follow-up, and by each of `variables`."""

    variables: tuple[str, ...]
    with_followup: bool

    def _endings(self, domains: PublicDomains) -> dict[None, Shape]:
        return {None: (len(domains.grid) + 1, 2)} if self.with_followup else {}

    def _cells(self, domains: PublicDomains) -> dict[str, Shape]:
        every = (*domains.covariates, *domains.mediators)
        return {x.name: (x.cells,) for x in every if x.name in self.variables}

    def _for_each_variable(self) -> float:
        return 1.5 / max(len(self.variables), 1)

    fates = Gathered[None]("counts by arm", (2, len(Fate)), form=Histogram, bound=1.0)
    endings = Gathered("a life table", parts=_endings, form=Histogram, bound=1.0, portion=0.5)
    """By the intervals at risk, up to all of them: the censored, and the events."""
    cells = Gathered(
        "histograms", parts=_cells, form=Histogram, bound=1.0, portion=_for_each_variable
    )

    def at_site(self, records: Records, rows: PrivateRows, domains: PublicDomains) -> Sending:
        intervals = len(domains.grid)
        own = rows.observed
        fates = np.full(records.rows, Fate.NO_MEDIATOR.value)
        fates[own] = np.where(
            rows.last[own] >= intervals, Fate.IN_LAST_INTERVAL, Fate.ENDED_EARLIER
        )
        others = np.repeat([*LEFT_OUT.values()], [records.left_out[x].sum() for x in LEFT_OUT])
        cells = np.append(rows.arm * len(Fate) + fates, others)
        yield self.fates(Histogram(cells, np.arange(len(cells))))
        if self.with_followup:
            yield self.endings(
                Histogram(2 * np.minimum(rows.last[own], intervals) + rows.event[own], own)
            )
        for domain in (
            x for x in (*domains.covariates, *domains.mediators) if x.name in self.variables
        ):
            values = coded(records.variables[domain.name], domain)
            cells = domain.cell_of(values, records.clipped[domain.name])
            yield self.cells(Histogram(cells, np.arange(records.rows)), domain.name)


@declare
@dataclass(frozen=True)
class SumCovariates(Step):
    """Sum the coarse terms of the covariates in each arm, and the products of the linear ones.

    The arms hold the patients with mediators. `with_everyone` adds a third sum, of the others.
    """

    terms: int
    linear: int
    bound: float
    linear_bound: float
    with_everyone: bool = False

    def _products(self) -> dict[None, Shape]:
        return {None: (self.linear, self.linear)} if self.linear > 1 else {}

    sums = Gathered[None](
        "sums of covariates", lambda x: (2 + x.with_everyone, x.terms), bound=lambda x: x.bound
    )
    products = Gathered(
        "products of covariates",
        parts=_products,
        form=Gram,
        bound=lambda x: x.linear_bound**2,
        portion=0.15,
    )

    def at_site(self, sample: Sample, everyone: CovariateTerms, rows: PrivateRows) -> Sending:
        covariates = everyone if self.with_everyone else sample.covariates
        patients = np.arange(everyone.rows) if self.with_everyone else rows.observed
        group = np.where(np.isin(patients, rows.observed), rows.arm[patients], 2)
        terms = stacked(covariates.coarse, len(patients))
        terms = terms * Prior.of(covariates.coarse).emphasis[:, None]
        by_group = [terms * (group == each) for each in range(2 + self.with_everyone)]
        yield self.sums(Total(np.array(by_group), patients))
        if self.linear > 1:
            yield self.products(Gram(stacked(covariates.linear, len(patients)), patients))


@declare
@dataclass(frozen=True, eq=False)
class SumGradients(Step):
    """Give each model's gradient at your coefficients. All four are by model."""

    forms: Forms
    coefficients: dict[str, FloatArray]
    bounds: dict[str, float]
    portions: dict[str, float]

    def _shapes(self) -> dict[str, Shape]:
        extra = {model: form.variance is not None for model, form in self.forms.items()}
        return {model: (len(x) + extra[model],) for model, x in self.coefficients.items()}

    gradients = Gathered(
        "gradients", parts=_shapes, bound=lambda x: x.bounds, portion=lambda x: x.portions
    )

    def at_site(self, sample: Sample, rows: PrivateRows) -> Sending:
        for model, coefficients in self.coefficients.items():
            errors = sample.errors(model, self.forms[model], coefficients)
            gradients = sample.gradients(model, self.forms[model], errors)
            yield self.gradients(Total(gradients, rows.observed), model)


@declare
@dataclass(frozen=True, eq=False)
class Terms:
    """`matrix` times some terms of the one-step estimator. A source's follow from `models`. The
    target's are the fine ones of its covariates, less a `centre`."""

    matrix: FloatArray
    bound: float
    estimands: tuple[Estimand, ...] = ()
    models: SourceModels | None = None
    centre: FloatArray | None = None


IN_TARGET_TOO = "target"
"""The key of a source's second sums, where it is part of the target. The first have none."""

# Against the source's 1. The target's terms are far smaller, since they have no weights or events.
_TARGET_PORTION = 0.1
_PRODUCTS_PORTION = 0.12  # they give the variance alone


@declare
@dataclass(frozen=True, eq=False)
class SumTerms(Step):
    """Sum each set of terms, and their products."""

    terms: dict[str | None, Terms]

    def _vectors(self) -> dict[str | None, Shape]:
        return {key: (len(each.matrix),) for key, each in self.terms.items()}

    def _squares(self) -> dict[str | None, Shape]:
        return {key: shape * 2 for key, shape in self._vectors().items()}

    def _portions(self, whole: float) -> dict[str | None, float]:
        return {None: whole, IN_TARGET_TOO: whole * _TARGET_PORTION}

    sums = Gathered(
        "sums of influence",
        parts=_vectors,
        bound=lambda step: {key: each.bound for key, each in step.terms.items()},
        portion=lambda step: step._portions(1.0),
    )
    products = Gathered(
        "cross-products of influence",
        parts=_squares,
        form=Gram,
        bound=lambda step: {key: each.bound**2 for key, each in step.terms.items()},
        portion=lambda step: step._portions(_PRODUCTS_PORTION),
    )

    def at_site(self, sample: Sample, everyone: CovariateTerms, rows: PrivateRows) -> Sending:
        for key, each in self.terms.items():
            if each.models is None:
                assert each.centre is not None
                patients = np.arange(everyone.rows)
                fine = np.vstack([np.ones(everyone.rows), stacked(everyone.fine, everyone.rows)])
                terms: FloatArray = fine - each.centre[:, None]
            else:
                patients = rows.observed
                terms = influence_terms(sample, each.models, each.estimands)
            turned = each.matrix @ terms
            yield self.sums(Total(turned, patients), key)
            yield self.products(Gram(turned, patients), key)

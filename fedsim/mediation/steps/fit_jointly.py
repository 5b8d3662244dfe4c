"""A site's part in one round of fitting regressions across sites."""

from dataclasses import dataclass
from functools import cached_property

from estimators.arrays import FloatArray
from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.models.linear import LikelihoodTerms, likelihood_terms
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Information, Products, WeightedTotal
from fedsim.kernel.steps import Gathered, Note, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SharedState, transient_provider
from fedsim.mediation.facts import Regression
from fedsim.mediation.site.likelihood import RegressionReader, RegressionRecords


@declare
@dataclass(frozen=True)
class RegressionKey:
    number: int


@declare
@dataclass(frozen=True, eq=False)
class Descent:
    """The inner loop of Algorithm 1: `epochs` times, β ← β − step · (∇ + ridge·β + correction)."""

    step: float
    epochs: int
    ridge: FloatArray
    correction: FloatArray | float


@declare
@dataclass(frozen=True, eq=False)
class Query:
    """What is asked of one regression at its `coefficients`.

    The terms in `own` are read site by site, as a borrowing site's own effects must be. The rest
    are needed only as a sum.
    """

    coefficients: FloatArray
    own: tuple[int, ...]
    hessian: bool
    descent: Descent | None

    @cached_property
    def common(self) -> list[int] | slice:
        terms = range(self.coefficients.shape[1])
        return [term for term in terms if term not in self.own] if self.own else slice(None)


@transient_provider
class SharedRecords:
    """The site's records in each regression, kept from one round to the next."""

    def __init__(self, reader: RegressionReader, state: SharedState) -> None:
        self._reader, self._state = reader, state
        self._kept: dict[int, tuple[Regression, RegressionRecords]] = {}

    def of(self, number: int) -> tuple[Regression, RegressionRecords]:
        if number not in self._kept:
            regression = self._state[RegressionKey(number)]
            self._kept[number] = regression, self._reader.records(regression)
        return self._kept[number]


@declare
@dataclass(frozen=True, eq=False)
class FitJointly(Step):
    """Give each regression's loss and gradient, and as asked its Hessian or your local steps."""

    queries: dict[int, Query]

    iterates = True

    def _scalars(self) -> dict[int, Shape]:
        return dict.fromkeys(self.queries, ())

    def _common(self) -> dict[int, Shape]:
        return {n: query.coefficients[:, query.common].shape for n, query in self.queries.items()}

    def _own(self) -> dict[int, Shape]:
        return {n: (len(query.coefficients), len(query.own)) for n, query in self.queries.items()}

    def _common_square(self) -> dict[int, Shape]:
        return {n: (classes * terms,) * 2 for n, (classes, terms) in self._common().items()}

    def _own_by_all(self) -> dict[int, Shape]:
        return {n: (len(query.own), query.coefficients.size) for n, query in self.queries.items()}

    loss = Gathered("losses", parts=_scalars, form=WeightedTotal, thin_entries=True)
    gradient = Summed(
        "gradients",
        parts=_common,
        form=Products,
        thin_entries=True,
        patients_per_term=ROWS_PER_PARAMETER,
    )
    own_gradient = Gathered(
        "gradients",
        parts=_own,
        form=Products,
        thin_entries=True,
        patients_per_term=ROWS_PER_PARAMETER,
    )
    hessian = Summed("Hessians", parts=_common_square, form=Information, thin_entries=True)
    own_hessian = Gathered("Hessians", parts=_own_by_all, form=Products, thin_entries=True)
    move = Summed("local updates", parts=_common, form=Estimated)  # times the site's patients
    own_move = Gathered("local updates", parts=_own, form=Estimated)

    def at_site(self, shared: SharedRecords) -> Sending:
        for number, query in self.queries.items():
            regression, records = shared.of(number)
            if records.released is not records.design:
                yield Note(
                    f"from the shared {regression.nuisance.kind} model it withholds terms that too "
                    "few patients support"
                )
            if records.patients:
                yield from self._answer(number, query, records)

    def _answer(self, number: int, query: Query, records: RegressionRecords) -> Sending:
        here = likelihood_terms(query.coefficients, records.design, records.outcome)
        own, patient = list(query.own), records.patient
        common = records.released[query.common]
        move = None if query.descent is None else _descend(query, query.descent, records, here)
        yield self.loss(WeightedTotal(records.released[0], here.losses, patient), number)
        if len(common):
            yield self.gradient(Products(common, here.errors, patient), number)
            if query.hessian:
                yield self.hessian(Information(common, here.probabilities, patient), number)
            if move is not None:
                yield self.move(
                    Estimated(records.patients * move[:, query.common], patient), number
                )
        if own:
            yield self.own_gradient(Products(records.released[own], here.errors, patient), number)
            if query.hessian:  # only binary models borrow
                weighted = records.released[own] * (here.probabilities * (1 - here.probabilities))
                yield self.own_hessian(Products(records.released, weighted, patient), number)
            if move is not None:
                yield self.own_move(Estimated(move[:, own], patient), number)


def _descend(
    query: Query, descent: Descent, records: RegressionRecords, start: LikelihoodTerms
) -> FloatArray:
    """How far the coefficients move."""
    here, errors = query.coefficients, start.errors
    for epoch in range(descent.epochs):
        if epoch:
            errors = likelihood_terms(here, records.design, records.outcome).errors
        pull = descent.ridge * here + descent.correction
        here = here - descent.step * (errors @ records.released.T / records.patients + pull)
    return here - query.coefficients

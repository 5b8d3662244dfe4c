"""A site's part in one round of fitting regressions across sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.arrays import FloatArray
from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.models.linear import LikelihoodTerms, logistic_information
from estimators.nuisances.borrowing import profile_information, solve_own
from estimators.nuisances.fitted import OwnTermsKey
from estimators.variance.covariance import pack
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Flags, Gram, Information, Products, WeightedTotal
from fedsim.kernel.steps import Gathered, Note, Output, Relayed, Risk, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SharedState, SiteName, transient_provider
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.full.shared_models.steps.records import RegressionReader, RegressionRecords
from fedsim.protocols.rests_on import of_loss, of_model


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
    """What is asked of one regression at its `coefficients`, of all of `sites`.

    Only a sum is needed of the terms that are not `own`. With `own_penalty`, the site solves for
    those itself, and answers for the others alone. Otherwise they are read site by site.
    """

    coefficients: FloatArray
    sites: tuple[str, ...]
    own: tuple[int, ...]
    hessian: bool
    descent: Descent | None = None
    own_penalty: FloatArray | None = None
    reports_loss: bool = True  # the site's own, for the diagnostics
    gram: bool = False  # give Σ x xᵀ, from which a Hessian is estimated

    @property
    def profiled(self) -> bool:
        return self.own_penalty is not None

    @cached_property
    def common(self) -> list[int] | slice:
        terms = range(self.coefficients.shape[1])
        return [term for term in terms if term not in self.own] if self.own else slice(None)


@transient_provider
class SharedRecords:
    """The site's records in each regression, kept from one round to the next."""

    def __init__(self, reader: RegressionReader, state: SharedState) -> None:
        self._reader = reader
        self._state = state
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
        shapes = {n: query.coefficients[:, query.common].shape for n, query in self.queries.items()}
        return {number: shape for number, shape in shapes.items() if shape[1]}

    def _moves(self) -> dict[int, Shape]:
        return {n: shape for n, shape in self._common().items() if self.queries[n].descent}

    def _sizes(self, profiled: bool) -> dict[int, int]:
        """Of the Hessians that are asked for."""
        return {
            number: classes * terms
            for number, (classes, terms) in self._common().items()
            if self.queries[number].hessian and self.queries[number].profiled == profiled
        }

    def _squares(self) -> dict[int, Shape]:
        return {number: (size, size) for number, size in self._sizes(False).items()}

    def _grams(self) -> dict[int, Shape]:
        return {
            n: (terms, terms) for n, (_, terms) in self._common().items() if self.queries[n].gram
        }

    def _triangles(self) -> dict[int, Shape]:
        return {number: (size * (size + 1) // 2,) for number, size in self._sizes(True).items()}

    def _own(self) -> dict[int, Shape]:
        return {n: (len(query.coefficients), len(query.own)) for n, query in self.queries.items()}

    def _own_by_all(self) -> dict[int, Shape]:
        return {n: (len(query.own), query.coefficients.size) for n, query in self.queries.items()}

    def _own_terms(self, site: SiteName) -> dict[OwnTermsKey, Shape]:
        return {OwnTermsKey(n, site): (len(query.own),) for n, query in self.queries.items()}

    def _asked(self, number: int) -> tuple[str, ...]:
        return self.queries[number].sites

    def _fitted(self, key: int | OwnTermsKey, state: SharedState) -> tuple[str, ...]:
        number = key.regression if isinstance(key, OwnTermsKey) else key
        return of_model(self, state[RegressionKey(number)].nuisance)

    def _of_loss(self, number: int, state: SharedState) -> tuple[str, ...]:
        return of_loss(state[RegressionKey(number)].nuisance)

    loss = Summed(
        "losses",
        parts=_scalars,
        form=WeightedTotal,
        thin_entries=True,
        among=_asked,
        outcomes=_fitted,
        counted="roughly",
    )
    site_loss = Gathered(
        "losses",
        parts=_scalars,
        form=WeightedTotal,
        thin_entries=True,
        dispensable=True,
        outcomes=_of_loss,
        rounded="relative",
    )
    gradient = Summed(
        "gradients",
        parts=_common,
        form=Products,
        thin_entries=True,
        patients_per_term=ROWS_PER_PARAMETER,
        among=_asked,
        outcomes=_fitted,
        bounded=True,
    )
    hessian = Summed(
        "Hessians",
        parts=_squares,
        form=Information,
        thin_entries=True,
        among=_asked,
        outcomes=_fitted,
        bounded=True,
    )
    gram = Summed(
        "Hessians",
        parts=_grams,
        form=Gram,
        thin_entries=True,
        among=_asked,
        outcomes=_fitted,
        bounded=True,
    )
    move = Summed(
        "local updates", parts=_moves, form=Estimated, among=_asked, outcomes=_fitted
    )  # times patients

    # Where the site solves for its own terms:
    profile_hessian = Summed(
        "Hessians", parts=_triangles, form=Estimated, among=_asked, outcomes=_fitted, bounded=True
    )
    own_terms = Relayed("coefficients", parts=_own_terms, form=Estimated, outcomes=_fitted)
    own_terms_shown = Gathered("eligibility", parts=_own, form=Flags)
    own_terms_settled = Gathered("convergence", parts=_scalars, form=Flags)

    # Where the optimiser does:
    own_gradient = Gathered(
        "gradients",
        parts=_own,
        form=Products,
        thin_entries=True,
        patients_per_term=ROWS_PER_PARAMETER,
        outcomes=_fitted,
    )
    own_hessian = Gathered(
        "Hessians", parts=_own_by_all, form=Products, thin_entries=True, outcomes=_fitted
    )
    own_move = Gathered("local updates", parts=_own, form=Estimated, outcomes=_fitted)

    def at_site(self, shared: SharedRecords, site: SiteName) -> Sending:
        for number, query in self.queries.items():
            regression, records = shared.of(number)
            if records.released is not records.design:
                yield Note(
                    f"from the shared {regression.nuisance.kind} model it withholds terms that too "
                    "few patients support"
                )
            if not records.patients:
                continue
            if len(query.sites) == 1 or (query.own and not query.profiled):
                yield Risk(
                    "the coordinator reads its own gradients, from which it may be able to single "
                    "out patients"
                )
            if query.profiled:
                yield from self._profile(OwnTermsKey(number, site), query, records)
            else:
                yield from self._answer(number, query, records)

    def _at_point(
        self, number: int, query: Query, records: RegressionRecords, here: LikelihoodTerms
    ) -> Sending:
        yield self.loss(WeightedTotal(records.released[0], here.losses, records.patient), number)
        if query.reports_loss:
            yield self.site_loss(
                WeightedTotal(records.released[0], here.losses, records.patient), number
            )
        if len(common := records.released[query.common]):
            yield from _gradient(self.gradient, number, common, here, records)

    def _answer(self, number: int, query: Query, records: RegressionRecords) -> Sending:
        here = records.likelihood(query.coefficients)
        own = list(query.own)
        patient = records.patient
        common = records.released[query.common]
        move = None if query.descent is None else _descend(query, query.descent, records, here)
        yield from self._at_point(number, query, records, here)
        blurred = records.blurred[query.common]
        if len(common) and query.hessian:
            yield self.hessian(Information(blurred, here.probabilities, patient), number)
        if query.gram:
            yield self.gram(Gram(blurred, patient), number)
        if len(common) and move is not None:
            yield self.move(Estimated(records.patients * move[:, query.common], patient), number)
        if own:
            yield from _gradient(self.own_gradient, number, records.released[own], here, records)
            if query.hessian:  # only binary models borrow
                lines = records.blurred[own] * here.probabilities * (1 - here.probabilities)
                yield self.own_hessian(Products(records.blurred, lines, patient), number)
            if move is not None:
                yield self.own_move(Estimated(move[:, own], patient), number)

    def _profile(self, key: OwnTermsKey, query: Query, records: RegressionRecords) -> Sending:
        """The loss as a function of the common terms alone, with the own ones at their best."""
        assert query.own_penalty is not None
        number = key.regression
        own = list(query.own)
        penalty = query.own_penalty
        patient = records.patient
        coefficients = query.coefficients.copy()
        solved = solve_own(
            records.released[own],
            coefficients @ records.design,
            records.outcome,
            penalty,
            records.weights,
        )
        coefficients[0, own] = solved.coefficients
        here = records.likelihood(coefficients)
        here.losses[:] += 0.5 * penalty @ solved.coefficients**2 / len(patient)
        yield from self._at_point(number, query, records, here)
        if query.hessian and query.common:
            information = logistic_information(records.blurred, here.probabilities[0], None)
            yield self.profile_hessian(
                Estimated(pack(profile_information(information, own, penalty)), patient), number
            )
        yield self.own_terms(Estimated(solved.coefficients, patient), key)
        yield self.own_terms_shown(Flags(solved.coefficients[None] != 0), number)
        yield self.own_terms_settled(
            Flags(np.array(solved.converged and not solved.separated)), number
        )


def _gradient(
    output: Output[int],
    number: int,
    terms: FloatArray,
    here: LikelihoodTerms,
    records: RegressionRecords,
) -> Sending:
    if records.free is None:
        yield output(Products(terms, here.errors, records.patient), number)
        return
    patterns, pattern_of = np.unique(records.free, axis=0, return_inverse=True)
    for index, free in enumerate(patterns):
        classes = pattern_of == index
        yield output(
            Products(terms[free], here.errors[classes], records.patient),
            number,
            at=np.ix_(classes, free),
        )


def _descend(
    query: Query, descent: Descent, records: RegressionRecords, start: LikelihoodTerms
) -> FloatArray:
    """How far the coefficients move."""
    here = query.coefficients
    errors = start.errors
    for epoch in range(descent.epochs):
        if epoch:
            errors = records.likelihood(here).errors
        pull = descent.ridge * here + descent.correction
        slope = errors @ records.released.T / records.patients + pull
        here = here - descent.step * (slope if records.free is None else slope * records.free)
    return here - query.coefficients

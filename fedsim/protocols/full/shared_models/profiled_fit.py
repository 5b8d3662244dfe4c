"""Borrowing under Newton's method, where each site solves for its own terms itself.

The optimiser then sees the common terms alone, and needs only sums. A site's own gradient and
Hessian would show the coordinator who leaves the risk set in each interval.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.models.linear import Linear
from estimators.nuisances.fitted import OwnTermsKey
from estimators.variance.covariance import unpack
from fedsim.kernel.coordinator.replies import Replies
from fedsim.optimizers.base import Optimizer
from fedsim.protocols.full.shared_models.joint_fit import JointFit, JointRegression
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, Query


class ProfiledFit(JointFit):
    """The model is the last point that the sites answered at, since they solved their terms there.

    So once the optimiser has finished, one more round asks about its last step.
    """

    def __init__(self, number: int, whole: JointRegression, optimizer: Optimizer) -> None:
        objective = whole.objective
        terms = whole.regression.terms
        self._whole = whole
        self._own_terms = list(whole.own)
        self._shared_terms = common = [term for term in range(len(terms)) if term not in whole.own]
        self._penalty = objective.penalty[: len(terms)]  # the first site's parameters come first
        groups = objective.tuned_groups
        on_common = replace(
            objective,
            start=objective.start[common],
            penalty=objective.penalty[common],
            positions=dict.fromkeys(objective.positions, np.arange(len(common))),
            tuned_groups=None if groups is None else groups[common],
        )
        regression = replace(whole.regression, terms=tuple(terms[term] for term in common))
        super().__init__(number, JointRegression(regression, on_common, ()), optimizer)
        self._closing = not common
        self._answered_at = on_common.start
        self._last: Replies | None = None
        if self._closing:
            self.standing = self.standing._replace(converged=True, gradient_norm=0.0)

    def model_of(self, site: str) -> Linear:
        penalty = self._penalty.copy()
        penalty[self._shared_terms] = self.standing.penalty
        return Linear(
            self._whole.regression.terms, self._padded(self._answered_at), "logit", penalty
        )

    def shows(self, site: str, term: int) -> bool:
        shown = self._last.gather(FitJointly.own_terms_shown, self.number) if self._last else {}
        return site in shown and bool(shown[site][0, self._own_terms.index(term)])

    def relay_own_terms(self, site: str, to: Sequence[str]) -> OwnTermsKey | None:
        key = OwnTermsKey(self.number, site)
        if self._last is None or not self._last.patients(FitJointly.own_terms, key):
            return None
        self._last.relay(FitJointly.own_terms, key, to=to)
        return key

    def _padded(self, common: FloatArray) -> FloatArray:
        coefficients = np.zeros(self._whole.regression.shape)
        coefficients[0, self._shared_terms] = common
        return coefficients

    def _query(self, site: str, sites: tuple[str, ...]) -> Query:
        coefficients = self._padded(self.parameters)
        penalty = self._penalty[self._own_terms]
        return Query(coefficients, sites, self._whole.own, not self._closing, own_penalty=penalty)

    def _update(self, replies: Replies, answering: dict[str, int], tolerance: float) -> None:
        self._answered_at = self.parameters
        self._last = replies
        finished = self._closing
        if not finished:
            super()._update(replies, answering, tolerance)
            self._closing = self.standing.finished
        settled = all(replies.gather(FitJointly.own_terms_settled, self.number).values())
        converged = self.standing.converged and settled
        self.standing = self.standing._replace(finished=finished, converged=converged)

    def _positions(self, site: str, own: bool) -> np.ndarray:
        return np.arange(len(self.parameters))

    def _hessian(self, replies: Replies) -> FloatArray:
        return unpack(replies.sum(FitJointly.profile_hessian, self.number))

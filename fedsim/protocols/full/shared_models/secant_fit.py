"""Newton's method for U or V over many sites, in which sites send gradients alone."""

from dataclasses import replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.nuisances.secant import class_totals, multinomial_hessian_from_means, secant_update
from estimators.variance.covariance import unpack
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.full.shared_models.joint_fit import JointFit
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, Query

# Parameters. Its triangle is then 0.6 MB from each site in each round.
_DEAR_HESSIAN = 400


class SecantFit(JointFit):
    _estimate: FloatArray
    _most_rounds = 12  # after which true Hessians finish the fit
    _last: tuple[FloatArray, FloatArray]  # the parameters, and the gradient there

    def _query(self, site: str, sites: tuple[str, ...]) -> Query:
        exact = self.rounds >= self._most_rounds
        return replace(super()._query(site, sites), hessian=exact, gram=not self.rounds)

    def _hessian(self, replies: Replies) -> FloatArray:
        if self.rounds > self._most_rounds:
            return super()._hessian(replies)
        gradient = replies.sum(FitJointly.gradient, self.number)
        sizes = self.joint.class_sizes
        assert sizes is not None
        if self.rounds == 1:
            gram = unpack(replies.sum(FitJointly.gram, self.number))
            free = self.joint.regression.free
            sizes = sizes * gram[0, 0] / sizes.sum()  # of those that have the mediators
            self._estimate = multinomial_hessian_from_means(gram, gradient, sizes, free)
            # The estimate is poor where a site lacks a category, so only cost can justify it.
            lacking = np.abs(class_totals(gram, gradient, sizes)) < 1e-6
            if (lacking & (gram[0] > 0)).any() and len(self.parameters) <= _DEAR_HESSIAN:
                self._most_rounds = 1
        else:
            step = self.parameters - self._last[0]
            change = gradient.ravel() - self._last[1]
            self._estimate = secant_update(self._estimate, step, change)
        self._last = self.parameters, gradient.ravel()
        return self._estimate

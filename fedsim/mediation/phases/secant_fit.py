"""Newton's method for U or V over many sites, in which sites send gradients alone."""

from dataclasses import replace

from estimators.arrays import FloatArray
from estimators.covariance import unpack
from estimators.secant import multinomial_hessian_from_means, secant_update
from fedsim.kernel.replies import Replies
from fedsim.mediation.phases.joint_fit import JointFit
from fedsim.mediation.steps.fit_jointly import FitJointly, Query

_MOST_ROUNDS = 12  # after which true Hessians finish the fit


class SecantFit(JointFit):
    _estimate: FloatArray
    _last: tuple[FloatArray, FloatArray]  # the parameters, and the gradient there

    def _query(self, site: str, sites: tuple[str, ...]) -> Query:
        exact = self.rounds >= _MOST_ROUNDS
        return replace(super()._query(site, sites), hessian=exact, gram=not self.rounds)

    def _hessian(self, replies: Replies) -> FloatArray:
        if self.rounds > _MOST_ROUNDS:
            return super()._hessian(replies)
        gradient, sizes = replies.sum(FitJointly.gradient, self.number), self.joint.class_sizes
        assert sizes is not None
        if self.rounds == 1:
            gram, free = (
                unpack(replies.sum(FitJointly.gram, self.number)),
                self.joint.regression.free,
            )
            self._estimate = multinomial_hessian_from_means(
                gram, gradient, sizes * gram[0, 0] / sizes.sum(), free
            )
        else:
            step, change = self.parameters - self._last[0], gradient.ravel() - self._last[1]
            self._estimate = secant_update(self._estimate, step, change)
        self._last = self.parameters, gradient.ravel()
        return self._estimate

"""A made-up private population, with a continuous and a categorical covariate."""

import numpy as np
from scipy.stats import norm

from estimators.private.marginals import BINS, Domain, Marginal
from estimators.private.sample import Form, Sample
from estimators.private.terms import CENSORING, HAZARD, Basis, CovariateTerms

AGE = Domain("age", 0.0, 96.0)
STAGE = Domain("stage", levels=("a", "b", "c"))
BINARY = Domain("m", levels=("0", "1"))
MARKER = Domain("marker", -6.0, 6.0)


def normal_marginal(domain, mean, deviation, blank=0.0):
    edges = np.linspace(domain.low, domain.high, BINS + 1)
    shares = np.diff(norm.cdf(edges, mean, deviation)) + 1e-9
    return Marginal(domain, shares / shares.sum(), blank)


def basis(intervals=3):
    covariates = normal_marginal(AGE, 50, 10), Marginal(STAGE, np.array([0.5, 0.3, 0.2]), 0.0)
    mediators = Marginal(BINARY, np.array([0.6, 0.4]), 0.0), normal_marginal(MARKER, 0, 1)
    return Basis(covariates, mediators, intervals)


def patients(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    x = np.array([rng.normal(50, 10, rows), rng.integers(3, size=rows)])
    mediators = np.array([rng.integers(2, size=rows), rng.normal(size=rows)])
    last = rng.integers(5, size=rows)
    event = (rng.random(rows) < 0.5) & (last > 0) & (last < 4)
    arm = rng.integers(2, size=rows)
    return Sample(basis(), CovariateTerms(basis(), x), arm, mediators, last, event)


FORMS = {
    "0": Form(np.array([-0.4])),
    "1": Form(np.zeros(1), variance=0.64),
    HAZARD: Form(np.array([-1.5, -1.0, -2.0])),
    CENSORING: Form(np.array([-3.0, -2.0, -2.5])),
}

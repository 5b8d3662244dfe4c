"""A learner of one's own: linear discriminant analysis, which needs no iterations.

[learners]
censoring = "discriminant.py:Discriminant"
"""

import numpy as np

from fedsim.plugins import Linear, PluginLearner


class Discriminant(PluginLearner):
    """Log odds that are linear in the terms, as if they were normal within each outcome."""

    def fit(self, training):
        terms = training.main_terms()
        x, outcome = training.design(terms[1:]), training.y[0] > 0
        if outcome.all() or not outcome.any():  # as happens in a fold, if the outcome is rare
            log_odds = np.log((outcome.sum() + 0.5) / ((~outcome).sum() + 0.5))
            return Linear(terms, np.array([[log_odds, *np.zeros(len(x))]]), "logit")
        with_it, without = x[:, outcome].mean(axis=1), x[:, ~outcome].mean(axis=1)
        centred = x - np.where(outcome, with_it[:, None], without[:, None])
        slopes = np.linalg.pinv(centred @ centred.T / len(outcome)) @ (with_it - without)
        intercept = np.log(outcome.sum() / (~outcome).sum()) - slopes @ (with_it + without) / 2
        return Linear(terms, np.array([[intercept, *slopes]]), "logit")

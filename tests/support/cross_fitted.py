"""`auto`'s one-step and TMLE for one pair, written plainly on pooled rows with statsmodels' GLMs.

It shares no code with the product. Only each row's fold is taken from it. The grid is 1, 2.
"""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit, logit


class CrossFitted:
    """`fold` holds each row's fold, or is None. A `binary` mediator gets a model of its own."""

    def __init__(self, data, fold, binary, shares=None):
        self.shares = shares
        self.has_folds, self.binary, self.site = fold is not None, binary, data.site.to_numpy()
        self.fold = fold if self.has_folds else np.zeros(len(data), int)
        self.a, self.m = data.a.to_numpy(), data.m.fillna(0).to_numpy()
        self.seen, self.target = data.m.notna().to_numpy(), self.site == "t"
        self.time, self.event = data.time.to_numpy(), data.event.to_numpy() == 1
        dummies = pd.get_dummies(data[["age", "stage"]], drop_first=True, dtype=float)
        self.x = sm.add_constant(dummies).to_numpy()
        self.u = self._membership(self.x, np.ones(len(data), bool))
        self.v = self._membership(np.column_stack([self.x, self.m]), self.seen & ~self.target)
        for name in ("hazards", "censoring", "mediator", "to_target", "weights"):
            setattr(self, f"_{name}", cache(getattr(self, f"_{name}")))
        self.truncated = 0

    def estimates(self, k, p, arm, mediator_arm):
        """By estimator, θ and each row's influence on it."""
        own, other = self._group(k, arm), self._group(p, mediator_arm)
        w, omega = self._weights(k, p, arm, mediator_arm)
        first, second = self._out_of_fold(lambda f: self._hazards(k, f)(arm, self.m))
        uncensored = np.maximum(1 - self._censoring(k, arm), 0.02)
        b = self._nested(k, p, arm, mediator_arm)
        fails, at_risk = [self.event & (self.time == t) for t in (1, 2)], self.time >= 2

        survival = (1 - first) * (1 - second)
        residual = (1 - second) * (first - fails[0]) + at_risk * (second - fails[1]) / uncensored

        def solution(survival, residual, b, corrects):
            theta = b[self.target].mean()
            influence = self.target * (b - theta) / self.target.sum()
            for weight, values in ((own * omega, residual), (other * w, survival - b)):
                mean = weight @ values / weight.sum()
                theta += corrects * mean
                influence = influence + weight * (values - mean) / weight.sum()
            return theta, influence

        targeted = _fluctuate(survival, survival + residual, own * omega)
        new_b = _fluctuate(b.clip(1e-6, 1 - 1e-6), targeted, other * w)
        return {
            "onestep": solution(survival, residual, b, corrects=True),
            "tmle": solution(targeted, survival + residual - targeted, new_b, corrects=False),
        }

    def shocks(self, k, p, arm, mediator_arm, horizon):
        """θ's loadings on independent errors of variance 1, by the variances that models predict.

        The lines are each row's error as a target, in its mediator, and in either interval.
        """
        own, other = self._group(k, arm), self._group(p, mediator_arm)
        w, omega = self._weights(k, p, arm, mediator_arm)
        first, second = self._out_of_fold(lambda f: self._hazards(k, f)(arm, self.m))
        uncensored = np.maximum(1 - self._censoring(k, arm), 0.02)
        b = self._nested(k, p, arm, mediator_arm, horizon)
        covariates, with_mediator = self.x.shape[1] - 1, self.seen & (self.site == p)
        if self.binary:
            without, with_it = (self._survival(k, arm, self._in_arm(m), horizon) for m in (0, 1))
            mu = self._mediator(p, mediator_arm)
            deviation = np.sqrt(mu * (1 - mu)) * (with_it - without)
            deviation = deviation * self._inflation(with_mediator.sum(), covariates + 2)
        else:
            deviation = self._survival(k, arm, self.m, horizon) - b
            deviation = deviation * self._inflation(other.sum(), covariates + 1)
        added = 0 if self.binary else self._extrapolating(k, arm, mediator_arm)
        outcome = own * (omega + added) / (own @ omega)
        outcome *= self._inflation((self.seen & (self.site == k)).sum(), covariates + 3)
        reaches_second = (horizon == 2) & (self.time >= 2)
        return np.array(
            [
                self.target * (b - b[self.target].mean()) / self.target.sum(),
                other * w / (other @ w) * deviation,
                outcome * np.sqrt(first * (1 - first)) * (1 - second if horizon == 2 else 1),
                outcome * np.sqrt(second * (1 - second)) * reaches_second / uncensored,
            ]
        )

    def _extrapolating(self, k, arm, mediator_arm):
        """The weights of a generalised regression estimator, for the mean over `shares`."""
        survival = self._survival(k, arm, self.m, 2)
        slope, variance = survival * np.log(survival), survival * (1 - survival)
        psi = np.array([np.ones(len(self.m)), self.m])
        wanted = omega = 0
        for p, share in self.shares.items():
            of_mediator, of_outcome = self._weights(k, p, arm, mediator_arm)
            wanted = wanted + share * of_mediator * self._group(p, mediator_arm)
            omega = omega + share * of_outcome * self._group(k, arm)
        short = psi * slope @ (omega.sum() * wanted / wanted.sum() - omega)
        information = psi * (self._group(k, arm) * slope**2 / variance) @ psi.T
        known = self.m[self.seen & ~self.target]
        standard = np.array([[1, known.mean()], [0, known.std()]])
        prior = 0.25 * standard.T @ standard
        return slope / variance * (np.linalg.solve(information + prior, short) @ psi)

    def _inflation(self, patients, terms):
        return 1 if self.has_folds else np.sqrt(patients / (patients - terms))

    def _training(self, fold):
        return (self.fold != fold) | (not self.has_folds)

    def _group(self, site, arm):
        return (self.site == site) & (self.a == arm) & self.seen

    def _membership(self, features, rows):
        names, classes = np.unique(self.site[rows], return_inverse=True)
        fitted = sm.MNLogit(classes, features[rows]).fit(disp=0, tol=1e-12)
        return dict(zip(names, fitted.predict(features).T, strict=True))

    def _out_of_fold(self, predict):
        return sum(np.array(predict(f)) * (self.fold == f) for f in np.unique(self.fold))

    def _logit(self, columns, y, rows, at=None):
        fitting = np.column_stack([self.x, *columns])
        predicting = np.column_stack([self.x, *(columns if at is None else at)])
        return self._out_of_fold(
            lambda f: expit(predicting @ _coefficients(fitting, y, rows & self._training(f)))
        )

    def _in_arm(self, arm):
        return np.full(len(self.a), arm)

    def _hazards(self, k, fold):
        """One model for both arms and intervals, fitted without a fold."""

        def design(arm, m, interval):
            return np.column_stack([self.x, m, arm, m * arm, np.full(len(m), interval)])

        rows = (self.site == k) & self.seen & self._training(fold)
        long = np.vstack([design(self.a, self.m, interval) for interval in (0, 1)])
        fails = np.concatenate([self.event & (self.time == t) for t in (1, 2)])
        beta = _coefficients(long, fails, np.concatenate([rows, rows & (self.time >= 2)]))
        return lambda arm, m: [expit(design(self._in_arm(arm), m, t) @ beta) for t in (0, 1)]

    def _censoring(self, k, arm):
        rows = (self.site == k) & self.seen & ~(self.event & (self.time == 1))
        columns, at = ([self.m, a, self.m * a] for a in (self.a, self._in_arm(arm)))
        return self._logit(columns, ~self.event & (self.time == 1), rows, at)

    def _mediator(self, site, arm):
        return self._logit([self.a], self.m, (self.site == site) & self.seen, [self._in_arm(arm)])

    def _to_target(self, site, arm):
        here = self.site == site
        observed = self._logit([self.a], self.seen, here, [self._in_arm(arm)])
        return self.u["t"] / (self.u[site] * self._logit([], self.a == arm, here) * observed)

    def _weights(self, k, p, arm, mediator_arm):
        w = self._to_target(p, mediator_arm)
        if self.binary:
            drawn, had = (
                np.abs(1 - self.m - self._mediator(*group))
                for group in ((p, mediator_arm), (k, arm))
            )
            omega = self._to_target(k, arm) * drawn / had
        else:
            drawn, had = (
                self.v[site] * self._logit([self.m], self.a == a, (self.site == site) & self.seen)
                for site, a in ((p, mediator_arm), (k, arm))
            )
            omega = w * drawn / had
        return self._capped(w, self._group(p, mediator_arm)), self._capped(
            omega, self._group(k, arm)
        )

    def _capped(self, weight, group):
        rows = group.sum()
        cap = max(np.sqrt(rows) * np.log(rows) / 5, 5) * self.target.sum() / rows
        self.truncated += (weight[group] > cap).sum()
        return np.minimum(weight, cap)

    def _spared(self, k, fold, arm, m, horizon):
        return np.prod(1 - np.array(self._hazards(k, fold)(arm, m)[:horizon]), axis=0)

    def _survival(self, k, arm, m, horizon):
        return self._out_of_fold(lambda fold: self._spared(k, fold, arm, m, horizon))

    def _nested(self, k, p, arm, mediator_arm, horizon=2):
        def regressed(fold):
            rows = self._group(p, mediator_arm) & self._training(fold)
            survival = self._spared(k, fold, arm, self.m, horizon)
            return self.x @ np.linalg.lstsq(self.x[rows], survival[rows])[0]

        if not self.binary:
            return self._out_of_fold(regressed)
        without, with_it = (self._survival(k, arm, self._in_arm(m), horizon) for m in (0, 1))
        return without + self._mediator(p, mediator_arm) * (with_it - without)


def _coefficients(features, y, rows):
    return sm.Logit(1.0 * y[rows], features[rows]).fit(disp=0, tol=1e-12).params


def _fluctuate(initial, y, weight):
    def moved(epsilon):
        return expit(logit(initial) + epsilon)

    return moved(brentq(lambda epsilon: weight @ (y - moved(epsilon)), -5, 5, xtol=1e-14))

"""Generalised linear models: prediction, and the likelihood's derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.arrays import FloatArray
from estimators.models.base import NO_EXTRAS
from estimators.models.basis import Term, evaluate

_BLOCK_ELEMENTS = 100_000  # keeps the working set of a Hessian in the processor's cache


def expit(eta: FloatArray) -> FloatArray:
    result = np.maximum(eta, -200.0)
    np.exp(np.negative(result, out=result), out=result)
    result += 1.0
    np.reciprocal(result, out=result)
    return result


def class_probabilities(eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Chances of the classes after the reference class, and the log of the normaliser."""
    odds = np.exp(np.minimum(eta, 200.0))
    total = 1.0 + odds.sum(axis=0)
    odds /= total
    return odds, np.log(total)


@dataclass(frozen=True, eq=False)
class Linear:
    """Coefficients (outputs, terms), with the ridge precision (terms,) that they were fitted under.

    `link` is "identity", "logit", or "softmax", whose predictions begin with the reference class.
    """

    terms: tuple[Term, ...]
    coefficients: FloatArray
    link: str
    penalty: FloatArray
    rows: int

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        slopes, others = self._layout
        eta = slopes[:, : len(x)] @ x[: slopes.shape[1]]
        shift = self.coefficients[:, :1]
        if len(extras):
            further = slopes[0, len(x) :]
            shift = shift + (further @ extras[: len(further), :, 0])[:, None]
        columns = [*x, *extras] if others else []
        for coefficient, term in others:
            eta = eta + coefficient * evaluate(term, columns)
        eta = eta + shift
        if self.link == "softmax":
            chances, log_total = class_probabilities(eta)
            return np.vstack([np.exp(-log_total), chances])
        return expit(eta) if self.link == "logit" else eta

    @cached_property
    def _layout(self) -> tuple[FloatArray, list[tuple[FloatArray, Term]]]:
        """The main effects as one matrix (outputs, columns), and the other terms in use."""
        width = max((factor[0] + 1 for term in self.terms for factor in term), default=0)
        slopes, others = np.zeros((len(self.coefficients), width)), []
        for term, coefficient in zip(self.terms[1:], self.coefficients.T[1:], strict=True):
            if len(term) == 1 and term[0][1] == "linear":
                slopes[:, term[0][0]] = coefficient
            elif coefficient.any():
                others.append((coefficient[:, None], term))
        return slopes, others


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The logistic or multinomial likelihood of some rows.

    `outcome` is (classes − 1, rows). `shown` is `design` with withheld terms set to zero: they
    still predict, but their estimating equations are left out.
    """

    design: FloatArray
    shown: FloatArray
    outcome: FloatArray

    def at(self, coefficients: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Negative log-likelihood, its gradient (classes − 1, terms), and the fitted chances."""
        eta = coefficients @ self.design
        chances, log_total = class_probabilities(eta)
        loss = float(log_total.sum() - np.vdot(eta, self.outcome))
        return loss, (chances - self.outcome) @ self.shown.T, chances

    def information(self, chances: FloatArray) -> FloatArray:
        """The Hessian of the loss, in the order of the flattened coefficients."""
        classes, width = len(chances), len(self.shown)
        result = np.zeros((classes * width, classes * width))
        diagonal = np.zeros((classes * width, width))
        step = max(_BLOCK_ELEMENTS // (classes * width), 1000)
        for start in range(0, chances.shape[1], step):
            x, p = self.shown[:, start : start + step], chances[:, start : start + step]
            if classes == 1:
                diagonal += (x * (p * (1.0 - p))) @ x.T
                continue
            weighted = (p[:, None, :] * x).reshape(classes * width, -1)
            result -= weighted @ weighted.T
            diagonal += weighted @ x.T
        for start in range(0, classes * width, width):
            block = slice(start, start + width)
            result[block, block] += diagonal[block]
        return result

"""Generalised linear models: prediction, and the likelihood's derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.arrays import FloatArray
from estimators.models.basis import Term, evaluate

_BLOCK_ELEMENTS = 100_000  # keeps the working set of a Hessian in the processor's cache


def expit(eta: FloatArray) -> FloatArray:
    result = np.clip(eta, -200.0, 200.0)
    np.exp(np.negative(result, out=result), out=result)
    result += 1.0
    np.reciprocal(result, out=result)
    return result


def class_probabilities(eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Chances of the classes after the reference class, and the log of the normaliser."""
    odds = np.exp(np.clip(eta, -200.0, 200.0))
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

    def predict(self, x: FloatArray, extras: Sequence[FloatArray] = ()) -> FloatArray:
        plain, plain_columns, others = self._layout
        slopes = np.zeros((len(self.coefficients), len(x) + len(extras)))
        slopes[:, plain_columns] = self.coefficients[:, plain]
        eta = slopes[:, : len(x)] @ x
        shift = self.coefficients[:, :1]
        for index, column in enumerate(extras, start=len(x)):
            shift = shift + slopes[:, index, None] * column
        columns = [*x, *extras] if others else []
        for index in others:
            eta = eta + self.coefficients[:, index, None] * evaluate(self.terms[index], columns)
        eta = eta + shift
        if self.link == "softmax":
            chances, log_total = class_probabilities(eta)
            return np.vstack([np.exp(-log_total), chances])
        return expit(eta) if self.link == "logit" else eta

    @cached_property
    def _layout(self) -> tuple[list[int], list[int], list[int]]:
        """Positions and columns of the main effects, and positions of the other used terms."""
        plain = [i for i, t in enumerate(self.terms) if len(t) == 1 and t[0][1] == "linear"]
        used = np.flatnonzero(self.coefficients.any(axis=0)).tolist()
        others = [i for i in used if i > 0 and i not in plain]
        return plain, [self.terms[i][0][0] for i in plain], others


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

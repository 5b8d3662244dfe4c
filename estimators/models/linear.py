"""Generalised linear models: prediction, and the terms of the likelihood."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import weighted
from estimators.models.base import NO_EXTRAS
from estimators.models.basis import Term, as_terms, evaluate

_BLOCK_ELEMENTS = 100_000  # keeps the working set of a Hessian in the processor's cache


def expit(eta: FloatArray) -> FloatArray:
    """The inverse logit, in place of SciPy's for its speed: see docs/benchmarks.md."""
    result = np.maximum(eta, -200.0)
    np.exp(np.negative(result, out=result), out=result)
    result += 1.0
    np.reciprocal(result, out=result)
    return result


def class_probabilities(eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Probabilities of the classes after the reference class, and the log of the normaliser."""
    odds = np.exp(np.minimum(eta, 200.0))
    total = 1.0 + odds.sum(axis=0)
    odds /= total
    return odds, np.log(total)


@dataclass(frozen=True, eq=False)
class Linear:
    """A generalised linear model as plain data.

    Args:
        terms: Distinct products of `Factor`, with the intercept `()` first.
        coefficients: An array (outputs, terms).
        link: "logit" for a binary outcome, and "identity" otherwise. U and V have "softmax",
            whose predictions begin with the reference class.
        penalty: The ridge precision that each coefficient was fitted under, if any.

    Example:
        >>> model = Linear(((), (Factor(0),)), np.array([[1.0, 2.0]]), "identity")
        >>> model.predict(np.array([[0.0, 1.0]]))
        array([[1., 3.]])
    """

    terms: tuple[Term, ...]
    coefficients: FloatArray
    link: str
    penalty: FloatArray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", as_terms(tuple(map(tuple, self.terms))))

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        """Predict, as (outputs, rows).

        Args:
            x: Features (columns, rows).
            extras: Further columns that every row shares. A plug-in has no use for it.
        """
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
            probabilities, log_total = class_probabilities(eta)
            return np.vstack([np.exp(-log_total), probabilities])
        return expit(eta) if self.link == "logit" else eta

    @cached_property
    def _layout(self) -> tuple[FloatArray, list[tuple[FloatArray, Term]]]:
        """The main effects as one matrix (outputs, columns), and the other terms in use."""
        width = max((factor.column + 1 for term in self.terms for factor in term), default=0)
        slopes = np.zeros((len(self.coefficients), width))
        others = []
        for term, coefficient in zip(self.terms[1:], self.coefficients.T[1:], strict=True):
            if len(term) == 1 and term[0].shape == "linear":
                slopes[:, term[0].column] = coefficient
            elif coefficient.any():
                others.append((coefficient[:, None], term))
        return slopes, others


class LikelihoodTerms(NamedTuple):
    """By record: the negative log-likelihood, and for each class after the reference its fitted
    probability and that less the outcome. The gradient is `errors` times the design."""

    losses: FloatArray
    probabilities: FloatArray
    errors: FloatArray


def likelihood_terms(
    coefficients: FloatArray,
    matrix: FloatArray,
    outcome: FloatArray,
    weights: FloatArray | None = None,
) -> LikelihoodTerms:
    """The logistic or multinomial likelihood. `outcome` is (classes − 1, records).

    The losses and the errors are multiplied by any `weights`.
    """
    eta = coefficients @ matrix
    probabilities, losses = class_probabilities(eta)
    eta *= outcome
    losses -= eta[0] if len(eta) == 1 else eta.sum(axis=0)
    return LikelihoodTerms(
        weighted(losses, weights), probabilities, weighted(probabilities - outcome, weights)
    )


def logistic_information(
    matrix: FloatArray, probability: FloatArray, weights: FloatArray | None = None
) -> FloatArray:
    """The Hessian Σ w p(1 − p) x xᵀ of a logistic loss."""
    variance = weighted(probability * (1.0 - probability), weights)
    result = np.zeros((len(matrix), len(matrix)))
    step = max(_BLOCK_ELEMENTS // len(matrix), 1000)
    for start in range(0, len(variance), step):
        block = matrix[:, start : start + step]
        result += (block * variance[start : start + step]) @ block.T
    return result

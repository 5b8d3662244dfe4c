"""The gate takes no built-in step's word either: each is altered here so that it would leak."""

from dataclasses import replace

import numpy as np
import pytest

import fedsim
from estimators.models.basis import Factor
from estimators.models.linear import Linear
from fedsim import DisclosureError
from fedsim.kernel.contributions import Count, Estimated, FittedModel, Products, Total
from fedsim.kernel.steps import Entry, Note
from fedsim.protocols.full.estimates.steps.residuals import SumResiduals
from fedsim.protocols.full.local_models.steps import FitLocally
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly
from fedsim.protocols.handshake.steps.describe import Describe
from fedsim.protocols.handshake.steps.prepare import Prepare

from tests.support.cohorts import analyze


def changed(change):
    return lambda entry: entry._replace(contribution=change(entry.contribution))


def first(rows):
    return lambda given: np.arange(len(given.patients)) < rows


def with_model(*terms):
    def tamper(given):
        model = Linear(((), *terms), np.ones((1, 1 + len(terms))), "logit")
        return replace(given, model=(replace(given.model[0], models={0: model}),))

    return changed(tamper)


def fitted_on(rows):
    def tamper(given):
        def few(fold, stratum):
            training = given.evidence(fold, stratum)
            return training.take(np.isin(training.patient, np.unique(training.patient)[:rows]))

        return replace(given, evidence=few)

    return changed(tamper)


LEAKS = {
    "two patients as the target's moments": (
        SumResiduals.target_covariates,
        changed(lambda t: Total(t.values[:, :2], t.patients[:2])),
        "fewer than 5",
    ),
    "the same, padded with zeros": (
        SumResiduals.target_covariates,
        changed(lambda t: Total(t.values * first(2)(t), t.patients)),
        "fewer than 5",
    ),
    "the same, in one entry": (
        SumResiduals.target_covariates,
        changed(lambda t: Total(np.vstack([t.values[0] * first(2)(t), t.values[1:]]), t.patients)),
        "an entry",
    ),
    "the same, with the count of all": (
        SumResiduals.target_covariates,
        changed(lambda t: Total(t.values[:, :2], t.patients)),
        "not by record",
    ),
    "the same, as a ready sum": (
        SumResiduals.target_covariates,
        changed(lambda t: Estimated(t.values[:, 0], t.patients)),
        "undeclared form",
    ),
    "rows under a new name": (SumResiduals.weights, lambda e: e._replace(output="rows"), "undecl"),
    "a maximum under a new key": (SumResiduals.weights, lambda e: e._replace(key="max"), "undecl"),
    "a row-long array": (
        FitJointly.gradient,
        changed(lambda p: Products(np.diag(p.terms[1]), p.values, p.patients)),
        "shape",
    ),
    "a gradient of few rows": (
        FitJointly.gradient,
        changed(lambda p: Products(p.terms * first(4)(p), p.values, p.patients)),
        "fewer than 5",
    ),
    "a wide gradient": (
        FitJointly.gradient,
        changed(lambda p: Products(p.terms[:, :9] + 1, p.values[:, :9], p.patients[:9])),
        "for each term",
    ),
    "a wide regression": (FitLocally.models, fitted_on(8), "for each term"),
    "a patient's own knot": (FitLocally.models, with_model((Factor(0, "step", 0.1234),)), "grid"),
    "a term for the oldest": (FitLocally.models, with_model((Factor(0, "step", 2.84),)), "apart"),
    "rows as a model": (
        FitLocally.models,
        changed(lambda m: FittedModel((m.evidence(0, 0).x,), m.evidence)),
        "kind of model",
    ),
    "a model out of turn": (SumResiduals.weights, changed(lambda t: FittedModel((), None)), "form"),
    "rows as text": (
        SumResiduals.weights,
        lambda e: Note(str(e.contribution.values.tolist())),
        "texts",
    ),
    "rows as a count": (
        Prepare.patients,
        changed(lambda c: Count(np.diag(c.selected), c.patients)),
        "shape",
    ),
    "values as a mean": (
        Describe.mean,
        changed(lambda m: replace(m, values=np.diag(m.values))),
        "shape",
    ),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_the_gate_stops_a_step_that_would_leak(data, monkeypatch, tmp_path, leak):
    output, tamper, message = LEAKS[leak]
    steps = (Describe, Prepare, FitLocally, FitJointly, SumResiduals)
    (step,) = (each for each in steps if vars(each).get(output.name) is output)
    honest = step.at_site

    def at_site(*needs):
        for item in honest(*needs):
            yield tamper(item) if isinstance(item, Entry) and item.output == output.name else item

    at_site.__wrapped__ = honest  # so that it is supplied with the same needs
    monkeypatch.setattr(step, "at_site", at_site)
    with pytest.raises(DisclosureError, match=f"(Sites?|-) [pqt, ]+: .*{message}"):
        analyze(data, tmp_path)
    assert any(message in refusal for refusal in fedsim.audit(tmp_path).refusals)

"""The outcomes that a part rests on, for the outputs that share a rule for their `outcomes`."""

from typing import Any

from estimators.estimand.layout import Layout
from estimators.estimand.nuisance import Nuisance
from fedsim.disclosure.outcomes import CENSORING, COMPETING_EVENT, ENDPOINTS, EVENT
from fedsim.kernel.steps import Step


def outcome_of(nuisance: Nuisance) -> str | None:
    """Return the outcome that a model predicts, if it is a model of follow-up."""
    if nuisance.kind == "hazard":
        return COMPETING_EVENT if nuisance.competing else EVENT
    return CENSORING if nuisance.kind == "censoring" else None


def of_model(step: Step, nuisance: Nuisance) -> tuple[str, ...]:
    """Return the outcomes that a fit rests on, for a part whose key is its model."""
    return tuple(filter(None, [outcome_of(nuisance)]))


def of_loss(nuisance: Nuisance) -> tuple[str, ...]:
    """Return the outcomes that a site's own loss rests on, which counts everyone's time at risk."""
    outcome = outcome_of(nuisance)
    return () if outcome is None else (*ENDPOINTS, outcome)


def of_stage(step: Step, key: Any, layout: Layout) -> tuple[str, ...]:
    """Return the endpoints where a key's `stage` is one of follow-up. The residuals of any other
    stage are differences of predictions."""
    return ENDPOINTS if layout.chain[key.stage].is_followup else ()

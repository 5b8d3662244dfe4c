"""The outcome that each model and stage rests on, and what stands for a model where it is rare."""

from typing import Any

from estimators.estimand.layout import Layout
from estimators.estimand.nuisance import Nuisance
from fedsim.disclosure.outcomes import CENSORING, COMPETING_EVENT, ENDPOINTS, EVENT, OutcomeCounts
from fedsim.intake.setup import Setup
from fedsim.kernel.steps import Step

WITHOUT_RARE_OUTCOME = {"censoring": 0.0, "missingness": 1.0}
"""The probability that other sites are given for an arm that is left out of such a model."""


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


def nominal_hazards(nuisance: Nuisance, setup: Setup, known: OutcomeCounts) -> dict[int, float]:
    """Return, by arm, the hazard that stands for a model of a few early events."""
    return {
        cell.arm: 1.0 - (1.0 - risk) ** (1 / ((nuisance.stop or setup.intervals) - nuisance.start))
        for cell, risk in known.nominal_risks.items()
        if cell.stage is not None
        and cell.outcome == outcome_of(nuisance)
        and setup.chain[cell.stage].model("hazard", nuisance.competing) == nuisance
    }

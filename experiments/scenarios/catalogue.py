"""The built-in scenarios by name, and how a user's own becomes one."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from experiments.scenarios.base import FunctionScenario, Scenario
from experiments.scenarios.clinical import (
    Blanks,
    Clinical,
    Rare,
    Shift,
    Skew,
    Small,
    Subgroups,
    Wide,
)
from experiments.scenarios.course import Competing, EarlyEvents, Visits
from experiments.scenarios.designs import AllSites, CaseCohort, FourMediators, MissedVisits, Survey
from experiments.scenarios.markers import (
    Interaction,
    PrivateRegistry,
    ThreeMediators,
    TreatToTarget,
    TreatToTargetPooled,
    TreatToTargetTwoSites,
)
from experiments.scenarios.multicentre import BaselineMarker, CentresNull, PooledCentresNull, Trial
from experiments.scenarios.paper import Paper
from experiments.scenarios.registries import Psoriasis, Uneven
from experiments.scenarios.sampled import SampledSites
from experiments.scenarios.small_sites import LonePatients, SmallSites
from experiments.scenarios.smooth import Nonlinear, TwoMediators
from fedsim.errors import InputError, suggestion
from fedsim.usercode.modules import import_object

BUILT_IN: dict[str, Callable[..., Scenario]] = {
    "paper": Paper,
    "identical": partial(Paper, outcome_heterogeneity=0.0, mediator_heterogeneity=0.0),
    "outcome_heterogeneity": partial(Paper, outcome_heterogeneity=2.0, mediator_heterogeneity=0.0),
    "mediator_heterogeneity": partial(Paper, outcome_heterogeneity=0.0, mediator_heterogeneity=2.0),
    "joint_heterogeneity": partial(Paper, outcome_heterogeneity=2.0, mediator_heterogeneity=2.0),
    "missing_mediators": partial(Paper, missing_share=0.3),
    "poor_overlap": partial(Paper, shift=20.0),
    "nonlinear": Nonlinear,
    "two_mediators": TwoMediators,
    "uneven": Uneven,
    "demo": Psoriasis,
    "small_sites": SmallSites,
    "lone_patients": LonePatients,
    "clinical": Clinical,
    "small": Small,
    "rare": Rare,
    "wide": Wide,
    "shift": Shift,
    "skew": Skew,
    "blanks": Blanks,
    "competing": Competing,
    "early_events": EarlyEvents,
    "visits": Visits,
    "subgroups": Subgroups,
    "sampled_sites": SampledSites,
    "all_sites": AllSites,
    "case_cohort": CaseCohort,
    "missed_visits": MissedVisits,
    "survey": Survey,
    "four_mediators": FourMediators,
    "treat_to_target": TreatToTarget,
    "treat_to_target_pooled": TreatToTargetPooled,
    "treat_to_target_mild": partial(TreatToTarget, curve=0.12, narrowing=0.25),
    "treat_to_target_two_sites": TreatToTargetTwoSites,
    "interaction": Interaction,
    "three_mediators": ThreeMediators,
    "centres_null": CentresNull,
    "pooled_centres_null": PooledCentresNull,
    "baseline_marker": BaselineMarker,
    "registry_binary": PrivateRegistry,
    "registry_continuous": partial(PrivateRegistry, continuous=True),
    "trial_weak": partial(Trial, on_mediator=0.45, of_mediator=-0.45),
    "null_am": partial(Trial, on_mediator=0.0),
    "null_mt": partial(Trial, of_mediator=0.0),
    "null_both": partial(Trial, on_mediator=0.0, of_mediator=0.0),
}


def find_scenario(name: str, folder: Path) -> Any:
    """A built-in scenario, or the object at "file.py:name" or "package.module:name"."""
    if ":" in name:
        return import_object(name, folder)
    if name not in BUILT_IN:
        raise InputError(
            f"There is no scenario '{name}'.{suggestion(name, BUILT_IN)} Choose from "
            f"{', '.join(BUILT_IN)}, or give an experiment file or file.py:name."
        )
    return BUILT_IN[name]


def make_scenario(maker: Any, parameters: Mapping[str, Any]) -> Scenario:
    """From a scenario, a class or factory of scenarios, or a function `draw(rng, ...)`."""
    if not callable(maker):
        if parameters or not isinstance(maker, Scenario):
            raise InputError(
                "Give a subclass of `Scenario`, or a function of `rng`, to set parameters on."
            )
        return maker
    signature = inspect.signature(maker)
    draws = inspect.isfunction(maker) and next(iter(signature.parameters), "") == "rng"
    try:
        signature.bind(*[None] * draws, **parameters)
    except TypeError as error:
        raise InputError(
            f"The scenario {error}. Its parameters: {', '.join(signature.parameters)}."
        ) from None
    scenario = FunctionScenario(maker, parameters) if draws else maker(**parameters)
    if not isinstance(scenario, Scenario):
        raise InputError(
            "A scenario is a subclass of `Scenario`, or a function whose first argument is `rng`."
        )
    return scenario

"""The demo: one analysis of a synthetic cohort, beside its known truth."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.estimand.effects import EFFECTS
from experiments.scenarios.registries import Psoriasis
from fedsim import formatting
from fedsim.api import analyze_deployment, deployment_from
from fedsim.results import wording
from fedsim.results.result import Result
from fedsim.run.launch import Progress
from fedsim.study.loading import load_study, merge

SYNTHETIC = (
    "These data are synthetic. They have the shape of the paper's psoriasis study, with invented "
    "coefficients, and say nothing about real patients."
)
_OF_THE_ESTIMAND = {"data", "derive", "variables", "followup"}  # sections that can change it
_NAMES = {
    "tnf_inhibitor": "a TNF inhibitor",
    "switched": "a switch of treatment",
    "female": "female sex",
    "charlson": "Charlson index",
    "psoriatic_arthritis": "psoriatic arthritis",
    "past_methotrexate": "past methotrexate",
    "past_corticosteroids": "past corticosteroids",
    "past_nsaids": "past NSAIDs",
}


def run_demo(out: Path, settings: dict[str, Any], progress: Progress) -> str:
    """Analyse into `out`, setting any earlier demo aside, and return the text to show."""
    scenario = Psoriasis()
    study = merge(scenario.study(), {"followup": {"unit": "months"}})
    used = load_study(study, settings).variables
    names = {column: name for column, name in _NAMES.items() if column in used.columns}
    named = merge(settings, {"variables": {"names": names | used.names}})
    deployment = deployment_from(scenario.draw(np.random.default_rng(0)), study, named)
    deployment = replace(deployment, job=replace(deployment.job, notes=(SYNTHETIC,)))
    has_truth = not settings.keys() & _OF_THE_ESTIMAND
    with ThreadPoolExecutor(1) as beside:
        integrating = beside.submit(scenario.truth if has_truth else dict)  # while Ray starts
        result = analyze_deployment(deployment, out, True, progress)
    parts = [SYNTHETIC, result.summary()]
    if has_truth and result.document.get("pools") == {}:  # a plug-in's result has no such key
        parts.append(_beside_truth(result, integrating.result(), scenario.sites[1:]))
    return "\n\n".join([*parts, f"The report is {out / 'report.html'}"])


def _beside_truth(result: Result, truth: Mapping[str, FloatArray], sources: list[str]) -> str:
    """`truth` is survival, by θ, as (outcome sources, mediator sources, times)."""
    document = result.document
    table = result.tidy()
    outcome, mediator = (
        pd.Series(document["source_weights"][role], document[f"{role}_sources"])
        .reindex(sources, fill_value=0)
        .to_numpy()
        for role in document["roles"]
    )
    sign = -1.0 if document["scale"] == "risk" else 1.0

    def true_mean(effect: str) -> float:
        plus, minus = (truth[theta][..., -1] for theta in EFFECTS[effect].labels)
        return sign * outcome @ (plus - minus) @ mediator

    columns = {
        "Estimator": table.estimator.map(wording.estimator_title),
        "Effect": table.effect,
        "Truth": table.effect.map(true_mean).map(formatting.points),
        "Estimate": table.estimate.map(formatting.points),
        "Interval": [formatting.interval(x, 100) for x in table[["lower", "upper"]].to_numpy()],
    }
    text = formatting.text_table(pd.DataFrame(columns))
    return f"The known truth beside the estimates, in points:\n{text}"

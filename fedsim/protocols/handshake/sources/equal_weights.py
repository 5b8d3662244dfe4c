"""What equal weights cost in precision, where sources differ in size."""

from collections.abc import Mapping

import numpy as np

from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.descriptions import Description
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.study.advice import advice
from fedsim.study.schema import Study

_COSTLY = 1.1  # times the width of an interval: a fifth more patients would be needed


def warn_of_equal_weights(
    study: Study, descriptions: Mapping[str, Description], roles: Roles, warn: Warn
) -> None:
    """A mean of K sites has the variance Σ 1 / (K² n) with equal weights, and 1 / Σ n by size."""
    if study.analysis.weights != "uniform":
        return
    sizes = (
        np.array([descriptions[site].rows for site in sites])
        for supplier, sites in roles.serving.items()
        if supplier not in roles.pooled
    )
    wider = max((np.sqrt(each.mean() * np.mean(1 / each)) for each in sizes), default=1.0)
    if wider >= _COSTLY:
        warn(
            "Each source has the same weight, although their sizes differ, which makes intervals "
            f"about {wider - 1:.0%} wider than weights by size would."
            + advice(
                study, "For the mean over patients, not sites, set {}.", 'analysis.weights = "size"'
            )
        )

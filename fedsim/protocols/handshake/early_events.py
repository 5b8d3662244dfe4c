"""Whether leaving out the events before the landmark leaves out part of the treatment's effect."""

from collections.abc import Mapping

import numpy as np

from estimators.inference.estimate import normal_quantile
from fedsim.disclosure.counts import about
from fedsim.intake.instructions import Reading
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.descriptions import Description
from fedsim.study.advice import advice
from fedsim.study.schema import Study

_CONFIDENCE = 0.99  # one false alarm in a hundred studies


def warn_of_early_events(
    study: Study, reading: Reading, descriptions: Mapping[str, Description], warn: Warn
) -> None:
    """By a Mantel–Haenszel test over the sources' tables by arm, for each event."""
    tables = [
        (about(each.arm_sizes)[:, 0], about(each.early_endings))
        for each in (description.by_arm for description in descriptions.values())
        if reading.landmark is not None and each is not None and each.early_endings is not None
    ]
    if not tables:
        return
    early = np.array([endings for _, endings in tables])  # (sites, arms, endings)
    patients = np.array([later for later, _ in tables]) + early.sum(axis=2)
    total = patients.sum(axis=1)
    treated = patients[:, 1] / total
    for events, kind in zip(early.T[1:], ("Events", "Competing events"), strict=False):
        both = events.sum(axis=0)
        excess = (events[1] - both * treated).sum()
        variance = (both * (1 - both / total) * treated * (1 - treated)).sum()
        if abs(excess) > normal_quantile(_CONFIDENCE) * np.sqrt(variance) > 0:
            untreated_share, treated_share = events.sum(axis=1) / patients.sum(axis=0)
            warn(
                f"{kind} in '{reading.event}' before the landmark differ between the arms of "
                f"'{reading.treatment}': {treated_share:.1%} of the treated and "
                f"{untreated_share:.1%} of the untreated have one. They are left out, so these "
                "effects miss that early part, and "
                "compare unlike survivors."
                + advice(study, "Set {}.", 'followup.early_events = "include"'),
                serious=True,
            )

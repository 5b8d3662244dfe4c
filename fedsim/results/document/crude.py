"""The unadjusted result, on the study's scale."""

import numpy as np

from estimators.inference.estimate import Estimate
from fedsim.protocols.crude.comparison import CrudeRisks
from fedsim.results.contents.effect import WithInterval
from fedsim.results.contents.event import CrudeEntry


def describe_crude(crude: CrudeRisks, kind: int, is_risk: bool, level: float) -> CrudeEntry:
    """`kind` is 0 for the event of interest, and 1 for a competing one."""
    risks = crude.risks[:, kind]
    by_arm = Estimate(risks if is_risk else 1.0 - risks, np.diag(crude.variances[:, kind]))
    all_three = by_arm.mapped(np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]]))
    limits = np.column_stack(all_three.interval(level))
    limits[:2] = limits[:2].clip(0.0, 1.0)
    untreated, treated, difference = (
        WithInterval(estimate=estimate, se=se, ci=ci)
        for estimate, se, ci in zip(
            all_three.value.tolist(), all_three.se.tolist(), limits.tolist(), strict=True
        )
    )
    return CrudeEntry(untreated=untreated, treated=treated, difference=difference)

"""An effect's mean within a subgroup, and the test that the levels of a covariate agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from estimators.estimand.effects import EFFECTS
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup import Subgroup
from estimators.inference.estimate import Estimate, JointEstimate, margin_matrix

Shares = list[list[float]]


class WaldTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def serving_shares(layout: Layout, subgroups: Sequence[Subgroup]) -> Shares | None:
    """The weights by role of the units that serve all of some subgroups, if each role has any."""
    found = []
    for units in layout.units_by_role:
        shares = [x.share * all(each.is_served_by(x.sites) for each in subgroups) for x in units]
        if not sum(shares):
            return None
        found.append([share / sum(shares) for share in shares])
    return found


def subgroup_mean(joint: JointEstimate, effect: str, shares: Shares) -> Estimate:
    """As an array of one."""
    return joint.pairs(effect).mapped(margin_matrix(shares, None))


def compare_levels(joints: Sequence[JointEstimate], effect: str, shares: Shares) -> WaldTest | None:
    """For estimators whose variance is that of the influence function. The levels have no patient
    in common, so only splits and imputations tie their estimates together."""
    means = [subgroup_mean(joint, effect, shares) for joint in joints]
    covariance = np.zeros((len(joints), len(joints)))
    spreads = [joint.spread for joint in joints if joint.spread is not None]
    if spreads:
        plus, minus = (joints[0].pair_positions(x).ravel() for x in EFFECTS[effect].labels)
        moves = [(x[:, plus] - x[:, minus]) @ margin_matrix(shares, None)[0] for x in spreads]
        covariance = np.inner(moves, moves)
    np.fill_diagonal(covariance, [(mean.se * mean.widening).item() ** 2 for mean in means])
    if not covariance.diagonal().all():
        return None
    contrasts = np.diff(np.eye(len(joints)), axis=0)
    gaps = contrasts @ np.concatenate([mean.value for mean in means])
    statistic = float(gaps @ np.linalg.solve(contrasts @ covariance @ contrasts.T, gaps))
    return WaldTest(statistic, len(gaps), float(chdtrc(len(gaps), statistic)))

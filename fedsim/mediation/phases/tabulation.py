"""Each site's counts and means by arm, as `Tabulating` declares them."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray, IntArray
from fedsim.kernel.codec import declare
from fedsim.kernel.messages import FEW
from fedsim.kernel.replies import Replies
from fedsim.mediation.steps.tabulate import Tabulating


@declare
@dataclass(frozen=True, eq=False)
class ByArm:
    """Tables that a site cannot have, for want of outcomes or of a landmark, are None."""

    arm_sizes: IntArray
    endings: IntArray | None
    early_endings: IntArray | None
    at_risk: IntArray | None
    cells: dict[str, IntArray]
    moments: dict[tuple[str, int], FloatArray]


def about(counts: IntArray) -> FloatArray:
    """A table's counts as numbers. A coarse one is sent negated, and the smallest as `FEW`."""
    return np.where(counts == FEW, 2.0, np.abs(counts))


def by_arm(replies: Replies) -> dict[str, ByArm]:
    endings, early = replies.gather(Tabulating.endings), replies.gather(Tabulating.early_endings)
    at_risk, cells = replies.gather(Tabulating.at_risk), replies.gather_all(Tabulating.cells)
    moments = replies.gather_all(Tabulating.moments)
    return {
        site: ByArm(
            sizes, endings.get(site), early.get(site), at_risk.get(site), cells[site], moments[site]
        )
        for site, sizes in replies.gather(Tabulating.arm_sizes).items()
    }

"""Each site's counts and means by arm, as `Tabulate` declares them."""

from dataclasses import dataclass

from estimators.arrays import FloatArray, IntArray
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.handshake.steps.tabulate import Tabulate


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


def by_arm(replies: Replies) -> dict[str, ByArm]:
    endings = replies.gather(Tabulate.endings)
    early = replies.gather(Tabulate.early_endings)
    at_risk = replies.gather(Tabulate.at_risk)
    cells = replies.gather_all(Tabulate.cells)
    moments = replies.gather_all(Tabulate.moments)
    return {
        site: ByArm(
            sizes, endings.get(site), early.get(site), at_risk.get(site), cells[site], moments[site]
        )
        for site, sizes in replies.gather(Tabulate.arm_sizes).items()
    }

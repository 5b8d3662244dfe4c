"""The joint test of each indirect effect, and the warning of a narrowed mediator."""

from collections.abc import Sequence

import numpy as np

from estimators.estimand.effects import ARM_NAMES, EFFECTS, INDIRECT_EFFECTS
from estimators.estimand.layout import Layout
from estimators.inference.paths import PathTest, joint_test
from estimators.sensitivity.bound import supplying
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Warn
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.full.paths.steps import SumPaths, mediator_places

# For a normal mediator, weights from an arm with less than this share of the other's variance have
# no finite variance themselves.
_NARROWEST = 0.5


def tested_arms(setup: Setup, effects: Sequence[str]) -> tuple[int, ...]:
    """The treatment of each natural indirect effect. There are none without one-step or TMLE."""
    arms = {EFFECTS[effect].plus.treatment for effect in effects if effect in INDIRECT_EFFECTS}
    return tuple(sorted(arms)) if supplying(setup.specs) else ()


def path_tests(replies: Replies, layout: Layout, effects: Sequence[str]) -> dict[str, PathTest]:
    """By effect. The second path is that in the effect's own arm."""
    if not replies.keys(SumPaths.to_outcome):
        return {}
    places = mediator_places(layout)
    names = [layout.columns[place].name for place in places]
    first = np.array([replies.sum(SumPaths.to_mediator, place) for place in places])
    return {
        effect: joint_test(
            names, first, replies.sum(SumPaths.to_outcome, EFFECTS[effect].plus.treatment)
        )
        for effect in effects
        if effect in INDIRECT_EFFECTS
    }


def warn_of_narrowing(replies: Replies, layout: Layout, warn: Warn) -> None:
    """Where the ratio of the variances is a standard error below the limit, in an arm whose
    patients are given the other's mediators."""
    carried = {each.arms[-1] for each in layout.estimands if len(set(each.arms)) > 1}
    for place in replies.keys(SumPaths.spread):
        patients, squares, fourths = replies.sum(SumPaths.spread, place).T
        if squares.min() <= 0:
            continue
        variances = squares / patients
        error = np.sqrt(np.sum(np.maximum(fourths / squares**2 - 1 / patients, 0.0)))
        for arm in carried:
            ratio = variances[arm] / variances[1 - arm]
            if np.log(ratio) + error < np.log(_NARROWEST):
                warn(
                    f"The spread of '{layout.columns[place].name}' among the {ARM_NAMES[arm]} is "
                    f"only {ratio**0.5:.0%} of that among the {ARM_NAMES[1 - arm]}. Few of them "
                    f"have the other arm's extreme values, so nie{arm} and nde{1 - arm} rest on "
                    "the hazard model there, and their intervals may be too narrow. The weights "
                    f"for nie{1 - arm} do not have this fault.",
                    serious=True,
                )

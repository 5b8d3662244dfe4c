"""Effects within subgroups of the target."""

from collections.abc import Mapping, Sequence
from itertools import groupby

from estimators.estimand.layout import Layout
from estimators.estimand.subgroup import Subgroup
from estimators.estimand.subgroup_layout import serving_shares
from estimators.inference.estimate import JointEstimate
from estimators.inference.subgroups import compare_levels, subgroup_mean
from estimators.methods.catalogue import ESTIMATORS
from fedsim.results.contents.effect import WithTest
from fedsim.results.contents.event import LevelsTest, SubgroupEntry, SubgroupsOfCovariate

Estimates = Mapping[str, JointEstimate]


def describe_subgroups(
    layout: Layout, estimates: Sequence[Estimates], effects: Mapping[str, str], level: float
) -> list[SubgroupsOfCovariate]:
    """An entry for each covariate. `estimates` are in the order of the layout's subgroups.

    `effects` has the name that each is shown under, and then its own.
    """
    served = [
        (subgroup, own)
        for subgroup, own in zip(layout.subgroups, estimates, strict=True)
        if serving_shares(layout, [subgroup])
    ]
    described = []
    for variable, pairs in groupby(served, key=lambda pair: pair[0].variable):
        levels = dict(pairs)
        described.append(
            SubgroupsOfCovariate(
                variable=variable,
                levels=[_level(*each, effects, level) for each in levels.items()],
                tests=_tests(layout, levels, effects),
            )
        )
    return described


def _level(
    subgroup: Subgroup,
    estimates: Estimates,
    effects: Mapping[str, str],
    level: float,
) -> SubgroupEntry:

    def described(joint: JointEstimate, effect: str) -> WithTest:
        mean = subgroup_mean(joint, effect)
        return WithTest(
            estimate=mean.value.item(),
            se=mean.se.item(),
            ci=[limit.item() for limit in mean.interval(level)],
            p_value=mean.p_value.item() if mean.se.item() else None,
        )

    return SubgroupEntry(
        level=subgroup.level,
        withheld_by=list(subgroup.withheld_by),
        estimators={
            name: {shown: described(joint, effect) for shown, effect in effects.items()}
            for name, joint in estimates.items()
        },
    )


def _tests(
    layout: Layout, levels: Mapping[Subgroup, Estimates], effects: Mapping[str, str]
) -> dict[str, dict[str, LevelsTest]]:
    """Over the sources that serve every level, so that a difference between sources is not taken
    for one between levels. A parametric model ties the levels together, and has no test."""
    if serving_shares(layout, list(levels)) is None or len(levels) < 2:
        return {}
    tests = {}
    for name in (x for x in next(iter(levels.values())) if not ESTIMATORS[x].parametric):
        joints = [estimates[name] for estimates in levels.values()]
        found = {shown: compare_levels(joints, effect) for shown, effect in effects.items()}
        tests[name] = {
            effect: LevelsTest(**test._asdict()) for effect, test in found.items() if test
        }
    return tests

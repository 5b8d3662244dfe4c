"""The estimates for one event: by estimator, and within subgroups."""

from fedsim.results.contents.base import ByPair, Limits, ResultPart
from fedsim.results.contents.effect import EffectEntry, WithInterval, WithIntervals, WithTest


class ProportionMediated(ResultPart):
    """It is not `informative`, and has no interval, if the total effect may be zero."""

    estimate: float | None
    ci: Limits | None
    informative: bool


class CounterfactualCurve(WithIntervals):
    """`adjusted_by` is the most that it was moved to keep it monotone and within [0, 1]."""

    band: list[Limits]
    adjusted_by: float
    rmst: WithInterval | None = None
    time_lost: WithInterval | None = None


class MediatorPart(WithTest):
    """One mediator's part of an indirect `effect`: the mean over sources, and each pair."""

    mediator: str
    effect: str
    pairs: ByPair
    pairs_se: ByPair


class ModelsUsed(ResultPart):
    """`learners` says in words how each kind of model was fitted."""

    learners: dict[str, str]
    folds: int
    splits: int
    imputations: int
    truncated: bool
    normalised: bool
    predicted_variance: bool


class EstimatorEntry(ResultPart):
    """`variance` says how that was found."""

    variance: str
    theta: dict[str, ByPair]
    effects: dict[str, EffectEntry]
    proportion_mediated: dict[str, ProportionMediated] = {}
    curves: dict[str, CounterfactualCurve] = {}
    mediators: list[MediatorPart] = []
    models: ModelsUsed | None = None


class SubgroupEntry(ResultPart):
    level: str
    withheld_by: list[str]
    estimators: dict[str, dict[str, WithTest]]  # and then by effect


class LevelsTest(ResultPart):
    statistic: float
    df: int
    p_value: float


class SubgroupsOfCovariate(ResultPart):
    variable: str
    levels: list[SubgroupEntry]
    tests: dict[str, dict[str, LevelsTest]]  # by estimator and effect

    def p_difference(self, estimator: str, effect: str) -> float | None:
        test = self.tests.get(estimator, {}).get(effect)
        return None if test is None else test.p_value


class CrudeEntry(ResultPart):
    """Kaplan–Meier or Aalen–Johansen at the horizon, averaged over the outcome sources."""

    untreated: WithInterval
    treated: WithInterval
    difference: WithInterval


class EventEntry(ResultPart):
    estimators: dict[str, EstimatorEntry]
    subgroups: list[SubgroupsOfCovariate] = []
    crude: CrudeEntry | None = None

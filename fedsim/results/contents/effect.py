"""All that is reported of one effect, by one estimator."""

from fedsim.results.contents.base import ByPair, Limits, ResultPart


class WithInterval(ResultPart):
    estimate: float
    se: float
    ci: Limits


class WithTest(WithInterval):
    """There is no test without any variance."""

    p_value: float | None


class WithIntervals(ResultPart):
    """Several estimates: one for each source, or for each time."""

    estimate: list[float]
    se: list[float]
    ci: list[Limits]


class BySource(WithIntervals):
    shrunken: list[float] | None = None


class RiskRatio(ResultPart):
    estimate: float
    ci: Limits


class OverTime(WithIntervals):
    band: list[Limits]
    risk_ratio: list[RiskRatio | None]


class VarianceComponent(ResultPart):
    plugin: float
    corrected: float
    p_value: float | None


class MeanOfAllSites(ResultPart):
    """Without an interval, `reason` says why."""

    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    ci: Limits | None
    sources: int | None = None
    reason: str = ""


class NewSite(ResultPart):
    estimate: float | None = None
    interval: Limits | None
    reason: str = ""


class BootstrapSummary(ResultPart):
    draws: int
    se: float
    ci: Limits
    pairs_se: ByPair


class LikeCovariate(ResultPart):
    """The strengths, and the largest bias, of an unmeasured cause that is like a covariate."""

    covariate: str
    outcome_strength: float
    weight_strength: float
    bias: float


class BiasBound(ResultPart):
    scale: float
    robustness_value: float
    robustness_value_limit: float
    benchmarks: list[LikeCovariate]


class ConfoundingBound(BiasBound):
    """Its own benchmarks are for a confounder, and those of `transport` for an effect modifier."""

    pairs_scale: ByPair
    e_value: float | None
    e_value_limit: float | None
    e_value_is_exact: bool
    transport: BiasBound


class JointTest(ResultPart):
    """Of the two paths. The last two are the p-values of each, for the clearest `mediator`."""

    p_value: float
    mediator: str
    to_mediator: float
    to_outcome: float


EARLIER_RELEASE = "this result is from a release that did not give it; run the study again"


class EffectEntry(WithTest):
    """Its own estimate is the mean over sources, at the horizon."""

    seed_se: float | None = None
    pairs: ByPair
    pairs_se: ByPair
    widening: float = 1.0
    pairs_widening: ByPair | float = 1.0
    heterogeneity: dict[str, VarianceComponent]
    pairs_shrunken: ByPair | None = None
    by_outcome_source: BySource
    by_later_mediator_source: BySource | None = None
    by_mediator_source: BySource
    population: MeanOfAllSites = MeanOfAllSites.model_construct(ci=None, reason=EARLIER_RELEASE)
    new_site: NewSite = NewSite.model_construct(interval=None, reason=EARLIER_RELEASE)
    risk_ratio: RiskRatio | None
    over_time: OverTime | None = None
    rmst: WithInterval | None = None
    time_lost: WithInterval | None = None
    bootstrap: BootstrapSummary | None = None
    sensitivity: ConfoundingBound | None = None
    no_sensitivity: str = EARLIER_RELEASE
    joint_test: JointTest | None = None
    without_chosen_terms: float | None = None

    def by_source(self, role: str) -> BySource:
        return getattr(self, f"by_{role}_source")

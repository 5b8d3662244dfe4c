"""Everything that is reported for one estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import EFFECTS, LATER_MEDIATOR, MEDIATOR, OUTCOME
from estimators.inference.block_covariance import BlockCovariance
from estimators.inference.curves import (
    AreaWeights,
    as_survival,
    band,
    fieller,
    log_risk_ratio,
)
from estimators.inference.estimate import Estimate, JointEstimate, margin_matrix
from estimators.inference.heterogeneity import Spectra, decompose, noise_spectra, shrink
from estimators.inference.population import SiteSample
from fedsim.results.contents.base import Limits
from fedsim.results.contents.effect import (
    BootstrapSummary,
    BySource,
    EffectEntry,
    OverTime,
    RiskRatio,
    VarianceComponent,
    WithInterval,
)
from fedsim.results.contents.event import (
    CounterfactualCurve,
    EstimatorEntry,
    MediatorPart,
    ProportionMediated,
)
from fedsim.results.document.population import beyond_the_sources
from fedsim.study.schema import EffectPart


@dataclass(frozen=True)
class Presentation:
    """What is shared by all estimators. `roles` and `shares` have the outcome sources first."""

    effects: Sequence[str]
    parts: Sequence[EffectPart]
    roles: Sequence[str]
    shares: Sequence[Sequence[float]]
    sample: SiteSample
    level: float
    times: Sequence[float]  # empty without curves
    area: AreaWeights | None  # over the whole grid, where there is a restricted mean
    risk: bool  # θ is one minus survival
    variances: Mapping[str, str]  # how each estimator's is found

    def survival(self, theta: Estimate) -> Estimate:
        return replace(theta, value=1.0 - theta.value) if self.risk else theta


def describe_estimators(
    estimates: Mapping[str, JointEstimate], presentation: Presentation
) -> dict[str, EstimatorEntry]:
    """Estimators that share a covariance share the work on it too."""
    effects: dict[str, dict[str, EffectEntry]] = {name: {} for name in estimates}
    for effect in presentation.effects:
        shared = None
        for name, joint in estimates.items():
            if joint.covariance is not shared:
                shared = joint.covariance
                pairs = joint.pairs(effect)
                exact = not isinstance(shared, BlockCovariance)
                spectra = noise_spectra(pairs, presentation.shares, exact)
            pairs = replace(pairs, value=joint.pair_values(effect))
            effects[name][effect] = _effect(joint, effect, pairs, spectra, presentation)
    return {
        name: _estimator(name, joint, effects[name], presentation)
        for name, joint in estimates.items()
    }


def _estimator(
    name: str, joint: JointEstimate, effects: dict[str, EffectEntry], presentation: Presentation
) -> EstimatorEntry:
    thetas = sorted(joint.names)
    entry = EstimatorEntry(
        variance=presentation.variances[name],
        theta={theta: joint.value[joint.pair_positions(theta)].tolist() for theta in thetas},
        effects=effects,
    )
    if "total" in effects:
        entry.proportion_mediated = {
            effect: _proportion(joint, effect, presentation.level)
            for effect in ("nie1", "nie0")
            if effect in effects
        }
    if presentation.times:
        shown = sorted({theta for effect in effects for theta in EFFECTS[effect].labels})
        entry.curves = {theta: _curve(joint, theta, presentation) for theta in shown}
    if presentation.parts:
        entry.mediators = [_part(joint, part, presentation.level) for part in presentation.parts]
    return entry


def _part(joint: JointEstimate, part: EffectPart, level: float) -> MediatorPart:
    curve = joint.over_time(part.name)
    pairs = joint.pairs(part.name)
    return MediatorPart(
        mediator=part.mediator,
        effect=part.effect,
        estimate=curve.value[-1],
        se=curve.se[-1],
        ci=_paired(curve.interval(level))[-1],
        p_value=curve.p_value[-1] if curve.se[-1] else None,
        pairs=pairs.value.tolist(),
        pairs_se=pairs.se.tolist(),
    )


def bootstrap_summary(joint: JointEstimate, effect: str, level: float) -> BootstrapSummary:
    """Standard errors and the percentile interval."""
    draws = joint.draws
    assert draws is not None
    plus, minus = EFFECTS[effect].labels
    means = draws[:, joint.mean_positions(plus)[-1]] - draws[:, joint.mean_positions(minus)[-1]]
    pairs = draws[:, joint.pair_positions(plus)] - draws[:, joint.pair_positions(minus)]
    return BootstrapSummary(
        draws=len(means),
        se=float(means.std(ddof=1)),
        ci=np.quantile(means, [0.5 - level / 2, 0.5 + level / 2], method="weibull").tolist(),
        pairs_se=pairs.std(axis=0, ddof=1).tolist(),
    )


def _paired(limits: Sequence[FloatArray]) -> list[Limits]:
    """From all lower limits and all upper ones, to each interval."""
    return np.stack(limits, axis=-1).tolist()


def _effect(
    joint: JointEstimate, effect: str, pairs: Estimate, spectra: Spectra, presentation: Presentation
) -> EffectEntry:
    curve = joint.over_time(effect)
    level = presentation.level
    components = decompose(pairs, presentation.shares, spectra)
    shrunken = shrink(pairs.value, presentation.shares, components)
    by_source = {
        role: _by_source(pairs, shrunken, axis, presentation)
        for axis, role in enumerate(presentation.roles)
    }
    population, new_site = beyond_the_sources(presentation.sample, pairs, curve, level)
    survival = presentation.survival(joint.means(EFFECTS[effect].labels))
    ratios = _risk_ratios(survival, curve.widening, level)
    entry = EffectEntry(
        estimate=curve.value[-1],
        se=curve.se[-1],
        ci=_paired(curve.interval(level))[-1],
        p_value=curve.p_value[-1] if curve.se[-1] else None,
        seed_se=joint.seed_se(effect),
        pairs=pairs.value.tolist(),
        pairs_se=pairs.se.tolist(),
        heterogeneity={name: VarianceComponent(**asdict(x)) for name, x in components.items()},
        pairs_shrunken=shrunken.tolist(),
        by_outcome_source=by_source[OUTCOME],
        by_mediator_source=by_source[MEDIATOR],
        population=population,
        new_site=new_site,
        risk_ratio=ratios[-1],
    )
    if LATER_MEDIATOR in by_source:
        entry.by_later_mediator_source = by_source[LATER_MEDIATOR]
    if pairs.outcome_part is not None:
        entry.widening = curve.widening[-1].item()
        entry.pairs_widening = pairs.widening.tolist()
    if presentation.times:
        _add_course_over_time(entry, joint, effect, ratios, presentation)
    if joint.draws is not None:
        entry.bootstrap = bootstrap_summary(joint, effect, level)
    return entry


def _add_course_over_time(
    entry: EffectEntry,
    joint: JointEstimate,
    effect: str,
    ratios: list[RiskRatio | None],
    presentation: Presentation,
) -> None:
    level = presentation.level
    curve = joint.over_time(effect)
    entry.over_time = OverTime(
        estimate=curve.value.tolist(),
        se=curve.se.tolist(),
        ci=_paired(curve.interval(level)),
        band=_paired(band(curve, level)),
        risk_ratio=ratios,
    )
    if presentation.area is None:
        return
    area = joint.area(effect, presentation.area.weights)
    entry.rmst = _with_interval(area, -area.value if presentation.risk else area.value, level)
    if presentation.risk:
        entry.time_lost = _with_interval(area, area.value, level)


def _by_source(
    pairs: Estimate, shrunken: FloatArray, axis: int, presentation: Presentation
) -> BySource:
    margin = pairs.margin(presentation.shares, axis)
    return BySource(
        estimate=margin.value.tolist(),
        se=margin.se.tolist(),
        ci=_paired(margin.interval(presentation.level)),
        shrunken=(margin_matrix(presentation.shares, axis) @ shrunken.ravel()).tolist(),
    )


def _with_interval(area: Estimate, value: FloatArray, level: float) -> WithInterval:
    """Describe a value that has the variance of an area."""
    area = replace(area, value=value)
    return WithInterval(estimate=area.value[0], se=area.se[0], ci=_paired(area.interval(level))[0])


def _risk_ratios(survival: Estimate, widening: FloatArray, level: float) -> list[RiskRatio | None]:
    """By horizon; None where a risk is not positive."""
    logged = log_risk_ratio(survival).widened(widening)
    with np.errstate(over="ignore"):
        values = np.exp([logged.value, *logged.interval(level)]).T
    return [
        RiskRatio(estimate=ratio, ci=limits) if np.isfinite([ratio, *limits]).all() else None
        for ratio, *limits in values.tolist()
    ]


def _proportion(joint: JointEstimate, effect: str, level: float) -> ProportionMediated:
    survival = joint.means([*EFFECTS[effect].labels, *EFFECTS["total"].labels])
    last = np.eye(survival.value.shape[1])[-1:]
    both = survival.mapped(np.kron([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]], last))
    limits = fieller(both.widened(np.array([joint.over_time(effect).widening[-1], 1.0])), level)
    ratio = float(both.value[0] / both.value[1]) if both.value[1] else None
    return ProportionMediated(
        estimate=ratio, ci=None if limits is None else list(limits), informative=limits is not None
    )


def _curve(joint: JointEstimate, theta: str, presentation: Presentation) -> CounterfactualCurve:
    means = joint.means([theta])
    level = presentation.level
    curve = Estimate(means.value.ravel(), means.covariance)

    def projected(values: FloatArray) -> FloatArray:
        return 1.0 - as_survival(1.0 - values) if presentation.risk else as_survival(values)

    entry = CounterfactualCurve(
        estimate=projected(curve.value).tolist(),
        se=curve.se.tolist(),
        ci=_paired([projected(limits) for limits in curve.interval(level)]),
        band=_paired([projected(limits) for limits in band(curve, level)]),
        adjusted_by=np.abs(projected(curve.value) - curve.value).max(),
    )
    if presentation.area is None:
        return entry
    constant, weights = presentation.area
    area = joint.area(theta, weights)
    under_survival = weights.sum() - area.value if presentation.risk else area.value
    entry.rmst = _with_interval(area, constant + under_survival, level)
    if presentation.risk:
        entry.time_lost = _with_interval(area, area.value, level)
    return entry

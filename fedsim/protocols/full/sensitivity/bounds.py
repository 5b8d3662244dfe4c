"""The bound on unmeasured confounding, from the outcome sources' sums."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import COMPETING
from estimators.estimand.layout import Layout
from estimators.methods.base import Solution
from estimators.sensitivity.benchmarks import Gains
from estimators.sensitivity.bound import Benchmark, Sensitivity, supplying
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.diagnostics import significant
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.sensitivity.steps import BoundKey, SumSensitivity, covariate_columns

_DECIMALS = 6  # a weaker benchmark is rounding noise
# Stands for a ratio whose denominator vanishes, since JSON has no infinity.
_STRONGEST = 100.0


def pool_totals(
    setup: Setup, layout: Layout, solutions: Mapping[EstimatorKey, Solution], site: str
) -> FloatArray | None:
    """What the outcome weights of a site's pool are divided by, as (θ, mediator sources)."""
    stage = layout.outcome_stage
    spec = supplying(setup.specs)
    unit = layout.units_of(site).get(stage)
    if spec is None or unit is None or not unit.is_pool:
        return None
    scale = solutions[EstimatorKey(spec.number, spec.estimators[-1].name)].centring[stage].scale
    return scale[..., 0][(slice(None), *layout.select(stage, unit))].reshape(len(scale), -1)


def sensitivities(
    replies: Replies,
    setup: Setup,
    layout: Layout,
    effects: Sequence[str],
) -> dict[str, Sensitivity]:
    """By effect, with the prefix of a competing event. For the mean, α is averaged over the
    mediator sources, and then σν over the outcome sources."""
    units = layout.units(layout.outcome_stage)
    if supplying(setup.specs) is None:
        return {}
    found = {}
    for competing in layout.chain.events:
        for effect in effects:
            keys = [BoundKey(effect, competing, unit.name) for unit in units]
            squares = np.array([replies.sum(SumSensitivity.squares, key) for key in keys])
            scales = np.sqrt(np.maximum(squares[:, :1] * squares[:, 1:], 0.0))
            parts = np.array([unit.share for unit in units]) * scales[:, 0]
            benchmarks = _benchmarks(replies, setup, keys, squares[:, :1], parts)
            found[COMPETING * competing + effect] = Sensitivity(
                float(parts.sum()), scales[:, 1:], tuple(benchmarks)
            )
    return found


def _benchmarks(
    replies: Replies, setup: Setup, keys: list[BoundKey], variances: FloatArray, parts: FloatArray
) -> Iterator[Benchmark]:
    """Each outcome source counts by its part of σν."""
    names = covariate_columns(setup)
    if not names or not parts.sum():
        return
    gains = Gains(*np.stack([replies.sum(SumSensitivity.gains, key) for key in keys], axis=1))
    lost = np.array([gains.survival_lost, gains.contrast_lost, gains.odds_lost])
    kept = np.array(np.broadcast_arrays(variances, gains.contrast_kept, gains.odds_kept))
    ratios = np.minimum(lost / np.maximum(kept, 1e-300), _STRONGEST)
    ratios[0] = np.minimum(ratios[0], 1.0)
    strengths = np.average(ratios, axis=1, weights=parts).round(_DECIMALS)
    for name, own in zip(names, strengths.T.tolist(), strict=True):
        yield Benchmark(name, *(significant(strength, 2) for strength in own))

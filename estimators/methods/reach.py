"""What one site's rows bear on: some estimates directly, and others through fitted models."""

import numpy as np

from estimators.arrays import IntArray
from estimators.estimand.layout import Layout, Unit
from estimators.methods.base import Estimator
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import NuisanceKey


def own_pairs(layout: Layout, spec: Specification, estimator: Estimator, site: str) -> IntArray:
    """The pairs that a site's rows enter, other than through a model that spans sites."""
    if site == layout.target:
        positions = np.arange(layout.size if estimator.target_has_influence(spec) else 0)
    else:
        units = layout.units_of(site).items()
        apart = layout.outcome_stage if spec.predicted_variance else None
        positions = layout.positions_touching([layout.select(j, u) for j, u in units if j != apart])
    return positions[positions < layout.mean_positions[0]]


def outcome_pairs(layout: Layout, unit: Unit) -> IntArray:
    """Those of one outcome unit. A predicted variance keeps them apart from `own_pairs`."""
    positions = layout.positions_touching([layout.select(layout.outcome_stage, unit)])
    return positions[positions < layout.mean_positions[0]]


def models_in_reach(
    layout: Layout, spec: Specification, estimator: Estimator, stage: int, site: str
) -> list[tuple[NuisanceKey, int | None]]:
    """The models that a site's rows at a stage can depend on, each with its unit's stage."""
    selection = layout.select(stage, layout.units_of(site)[stage])
    found: list[tuple[NuisanceKey, int | None]] = []
    for nuisance, model_stage in estimator.needs(spec):
        if nuisance.is_membership or model_stage is None:
            found.append((NuisanceKey(spec.fits, nuisance), None))
            continue
        for unit in layout.units(model_stage)[selection[layout.axes[model_stage]]]:
            found.append((NuisanceKey(spec.fits, nuisance, unit.name), model_stage))
    return found

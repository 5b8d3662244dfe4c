"""What one site's rows bear on: some estimates directly, and others through fitted models."""

import numpy as np

from estimators.arrays import IntArray
from estimators.estimand.layout import Layout, Unit
from estimators.methods.base import Estimator
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import NuisanceKey


def target_pairs(layout: Layout, spec: Specification, estimator: Estimator) -> IntArray:
    """The pairs that the target's rows enter directly: all, or none."""
    return np.arange(layout.pair_count if estimator.target_has_influence(spec) else 0)


def own_pairs(layout: Layout, spec: Specification, site: str) -> IntArray:
    """Return the pairs that a source's rows enter, other than through a model that spans sites.

    They take in the pairs of any sites with which it adds up its cross-products.
    """
    is_apart = spec.predicted_variance and not layout.has_missed
    apart = layout.outcome_stage if is_apart else None
    sites = layout.variance_groups.get(site, (site,))
    units = {each for member in sites for each in layout.units_of(member).items()}
    positions = layout.positions_touching([layout.select(j, u) for j, u in units if j != apart])
    return positions[positions < layout.pair_count]


def outcome_pairs(layout: Layout, unit: Unit) -> IntArray:
    """Those of one outcome unit. A predicted variance has a block of its own for them."""
    positions = layout.positions_touching([layout.select(layout.outcome_stage, unit)])
    return positions[positions < layout.pair_count]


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

"""What one site's rows bear on: some estimates directly, and others through fitted models."""

import numpy as np

from estimators.arrays import IntArray
from estimators.fitted import NuisanceKey
from estimators.layout import Layout
from estimators.methods.base import Estimator
from estimators.specification import Specification


def direct_positions(
    layout: Layout, spec: Specification, estimator: Estimator, site: str
) -> IntArray:
    """The estimates that a site's rows enter other than through a model."""
    if site == layout.target:
        return np.arange(layout.size if estimator.target_has_influence(spec) else 0)
    weighted = estimator.weighted_stages(spec)
    return layout.positions_touching(
        [layout.select(j, unit) for j, unit in layout.units_of(site).items() if j in weighted]
    )


def scored_models(
    layout: Layout, spec: Specification, estimator: Estimator, site: str
) -> list[NuisanceKey]:
    """The models that a site's rows helped to fit, and that an estimator's variance allows for."""
    keys, units = [], layout.units_of(site)
    for nuisance, stage in estimator.needs(spec) if estimator.parametric else ():
        if nuisance.is_membership:
            if site in layout.site_classes[nuisance.depth]:
                keys.append(NuisanceKey(spec.number, nuisance))
        elif stage is not None and stage in units:
            keys.append(NuisanceKey(spec.number, nuisance, units[stage].name))
    return list(dict.fromkeys(keys))

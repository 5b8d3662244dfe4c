"""The settings of private simulations: a method for each ε, and ranges and levels that are
public."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments.scenarios.base import Scenario
from fedsim.kernel.seeds import generator
from fedsim.study.loading import merge
from fedsim.study.settings_files import Settings
from fedsim.tables.labels import fold
from fedsim.tables.values import MOST_CODES

_MARGIN = 0.05  # of the range, on either side


def epsilon_methods(epsilons: Sequence[float]) -> dict[str, Settings]:
    """With the same study without privacy, for comparison."""
    private = {f"epsilon {value:g}": {"privacy": {"epsilon": value}} for value in epsilons}
    return private | {"not private": {"privacy": {"epsilon": None, "delta": None}}}


def with_public_domains(scenario: Scenario, settings: Settings) -> Settings:
    """Those that the settings lack are read off one more draw, which no replicate analyses."""
    whole = merge(scenario.study(), settings)
    privacy = whole.get("privacy", {})
    variables = whole.get("variables", {})
    if not isinstance(privacy, Mapping) or privacy.get("epsilon") is None:
        return settings
    tables = scenario.draw(generator("public domains"))
    rows = pd.concat(tables.values()) if isinstance(tables, Mapping) else tables
    given = {fold(name) for key in ("bounds", "levels") for name in privacy.get(key, ())}
    mediators, categorical = (
        set(map(fold, variables.get(x, ()))) for x in ("mediators", "categorical")
    )
    wanted = {*mediators, *map(fold, variables.get("covariates", ()))} - given
    found: dict[str, dict[str, Any]] = {"bounds": {}, "levels": {}}
    for name in (name for name in rows if fold(name) in wanted):
        values = rows[name].dropna().infer_objects()
        most = 2 if fold(name) in mediators else MOST_CODES
        if values.dtype.kind not in "iuf" or fold(name) in categorical or values.nunique() <= most:
            found["levels"][name] = sorted(map(str, values.unique()))
        else:
            margin = _MARGIN * np.ptp(values)
            found["bounds"][name] = [
                float(f"{x:.4g}") for x in (values.min() - margin, values.max() + margin)
            ]
    return merge(settings, {"privacy": found})

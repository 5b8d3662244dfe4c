"""What the runner asks of a scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray

Tables: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]

NEW_SITE = "new_site_"


class Scenario:
    """A source of simulated data. A subclass takes its parameters in its constructor.

    Example:
        >>> class Resampled(experiments.Scenario):
        ...     def draw(self, rng):
        ...         return rows.sample(frac=1, replace=True, random_state=rng)
        ...
        ...     def study(self):
        ...         return study
        >>> result = experiments.replay(Resampled, 0)
    """

    def draw(self, rng: np.random.Generator) -> Tables:
        """One data set: a table for each site, or one with a site column.

        Args:
            rng: Its only source of randomness.
        """
        raise NotImplementedError

    def study(self) -> dict[str, Any]:
        """The sections of a study file that describe the data. An experiment may add to them."""
        return {}

    def truth(self) -> Mapping[str, FloatArray | float]:
        """True values by θ's name ("a1_m0") or an effect's ("nie1"), where they are known.

        Each broadcasts to (outcome sources, mediator sources, grid points), with the sources in
        the order of the study, and is on that study's scale. Those of a competing event have
        "competing_" before their names, and those of a subgroup such as "sex=F:" before that.

        Where sites are drawn anew each time, these are means over their population, and
        "new_site_nie1" has the own effects of many sites, as (sites, grid points).
        """
        return {}


@dataclass(frozen=True)
class FunctionScenario(Scenario):
    """A plain function `draw(rng, **parameters)`. The experiment supplies the study."""

    function: Callable[..., Tables]
    parameters: Mapping[str, Any]

    def draw(self, rng: np.random.Generator) -> Tables:
        return self.function(rng, **self.parameters)

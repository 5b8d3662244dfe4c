"""An effect beyond these sources, as the plain data of `result.json`."""

from typing import Any

from estimators.inference.estimate import Estimate
from estimators.inference.population import FEWEST_SOURCES, SiteSample


def beyond_the_sources(
    sample: SiteSample, pairs: Estimate, curve: Estimate, level: float
) -> dict[str, Any]:
    """The keys `population` and `new_site`. `curve` is the mean over sources, by horizon."""
    if sample.size < FEWEST_SOURCES:
        reason = (
            f"it takes {FEWEST_SOURCES} separate sources in each role, and one role has "
            f"{sample.size}"
            if sample.size
            else "pooling assumes that the sites do not differ"
        )
        return {
            "population": {"ci": None, "reason": reason},
            "new_site": {"interval": None, "reason": reason},
        }
    mean = sample.mean(pairs, float(curve.se[-1] * curve.widening[-1]) ** 2)
    new = sample.new_site(pairs, mean)
    return {
        "population": {
            "estimate": mean.centre,
            "se": mean.deviation,
            "df": mean.degrees,
            "ci": mean.interval(level),
            "sources": sample.size,
        },
        "new_site": {"estimate": new.centre, "interval": new.interval(level)},
    }

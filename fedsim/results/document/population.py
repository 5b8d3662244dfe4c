"""An effect beyond these sources."""

from estimators.inference.estimate import Estimate
from estimators.inference.population import FEWEST_SOURCES, SiteSample
from fedsim.results.contents.effect import MeanOfAllSites, NewSite


def beyond_the_sources(
    sample: SiteSample, pairs: Estimate, curve: Estimate, level: float
) -> tuple[MeanOfAllSites, NewSite]:
    """`curve` is the mean over sources, by horizon."""
    if sample.size < FEWEST_SOURCES:
        reason = (
            f"it takes {FEWEST_SOURCES} separate sources in each role, and one role has "
            f"{sample.size}"
            if sample.size
            else "pooling assumes that the sites do not differ"
        )
        return MeanOfAllSites(ci=None, reason=reason), NewSite(interval=None, reason=reason)
    mean = sample.mean(pairs, float(curve.se[-1] * curve.widening[-1]) ** 2)
    new = sample.new_site(pairs, mean)
    population = MeanOfAllSites(
        estimate=mean.centre,
        se=mean.deviation,
        df=mean.degrees,
        ci=mean.interval(level),
        sources=sample.size,
    )
    return population, NewSite(estimate=new.centre, interval=new.interval(level))

"""The unit of the sampling weights. No estimand depends on it, but a penalty's strength would."""

from collections.abc import Mapping

from fedsim.protocols.handshake.descriptions import RowCounts
from fedsim.protocols.job import Job


def weight_scales(job: Job, counts: Mapping[str, RowCounts]) -> dict[str, float]:
    """By site, the factor that gives the weights a mean of 1 among the sites that are added up.

    Those are the target's, and the sources if they share models. Other sites have a scale each, so
    that a survey's weights of thousands do not drown a trial's. `textbook` has one scale for all,
    which gives the very fits of repeated rows.
    """
    weighted = [site for site, each in counts.items() if each.total_weight is not None]
    analysis = job.study.analysis
    joined = [set(job.targets), set(job.sources) if analysis.shares_models else set()]
    if analysis.preset == "textbook" or joined[0] & joined[1]:
        joined = [set(job.sites)]
    scales = {}
    for site in weighted:
        together = next((sites for sites in joined if site in sites), {site})
        own = [counts[each] for each in weighted if each in together]
        scales[site] = sum(each.rows for each in own) / sum(each.size for each in own)
    return scales

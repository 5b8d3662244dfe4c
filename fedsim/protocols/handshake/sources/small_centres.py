"""Advice for a table whose centres are too small to serve: merge them, or take one cohort."""

from collections.abc import Collection, Mapping

from fedsim.protocols.handshake.descriptions import RowCounts
from fedsim.protocols.job import Job
from fedsim.study import remedies
from fedsim.tables.labels import site_key

# Patients. At the usual rates of events and mediators, a larger site fails for another reason.
_SMALL = 200


def advise_on_small_centres(
    job: Job, counts: Mapping[str, RowCounts], left_out: Collection[str]
) -> str:
    """A space and a sentence, or else nothing. A site that the study names cannot be merged
    away."""
    data = job.study.data
    if not job.shares_one_table or job.is_one_cohort:
        return ""
    small = [site for site in left_out if site in counts and counts[site].rows < _SMALL]
    if not small:
        return ""
    named = set(map(site_key, (*data.targets, *data.sites, *data.named_sources)))
    free = sorted((x for x in counts if site_key(x) not in named), key=lambda x: counts[x].rows)
    joined = [site for site in small if site in free]
    for site in (site for site in free if site not in joined):
        if len(joined) > 1 and sum(counts[each].rows for each in joined) >= _SMALL:
            break
        joined.append(site)
    remove = "`data.site`" + " and every key that names a site" * bool(named)
    cohort = f"analyse the table as one cohort, remove {remove}"
    if len(joined) < 2 or not set(joined) & set(small):
        return f" To {cohort}."
    return f" To keep small centres, {remedies.merging(_groups(job, joined))}. Or to {cohort}."


def _groups(job: Job, joined: list[str]) -> dict[str, list[str]]:
    """The study's groups, with a further one that takes in any of them."""
    groups = dict(job.study.data.merge)
    members = [each for site in joined for each in groups.pop(site, [site])]
    name = "others"
    while site_key(name) in {site_key(site) for site in job.sites if site not in joined}:
        name = f"more {name}"
    return groups | {name: members}

"""Choosing the sites that serve together, since they are too small to serve alone.

Leaving them out would select on the effect itself: a site stays when its smaller arm happens to
have enough patients with the mediator. Pooled, they keep their weight, so the mean is unbiased.
"""

from collections.abc import Mapping, Sequence

from fedsim.disclosure.outcomes import OutcomeCounts
from fedsim.protocols.handshake.readiness import Readiness


def small_pool(
    sites: Sequence[str],
    stages: Sequence[int],
    readiness: Mapping[str, Readiness],
    known: OutcomeCounts,
) -> tuple[str, ...]:
    """Of one supplier's sites. It is empty if none needs it, or none can be formed.

    A pool needs two sites, and one that can lead it. The smallest such site joins where needed,
    and so do those that hide its members' small cells.
    """
    able = {
        site: readiness[site]
        for site in sites
        if site in readiness
        and not readiness[site].bar(stages, pooled=True)
        and min(readiness[site].arm_rows) > 0
    }
    barred = {site for site, ready in able.items() if ready.bar(stages, pooled=False)}
    pool = barred | {site for site, ready in able.items() if any(map(ready.marginal.get, stages))}
    if known.unable_alone(pool):
        by_size = sorted(able, key=lambda site: (able[site].patients, site))
        pool = set(known.with_partners(pool | (able.keys() & known.pooled), by_size))
    leaders = {site for site, ready in able.items() if all(map(ready.can_lead_pool.get, stages))}
    if barred and (len(pool) == 1 or not pool & leaders):
        partners = sorted(leaders - pool, key=lambda site: (able[site].patients, site))
        pool.update(partners[:1])
    return tuple(sorted(pool)) if len(pool) > 1 and pool & leaders else ()

"""A run's warnings and risks as sentences."""

from collections.abc import Mapping, Sequence

from fedsim.mediation.job import Job
from fedsim.mediation.phases.descriptions import Description
from fedsim.mediation.phases.roles import Roles, a_source_of

NOT_SECURE = (
    "With `privacy.secure = false`, the coordinator can read each site's own sums and models, and "
    "may be able to single out patients from them."
)


def list_risks(remarks: Mapping[str, Sequence[str]]) -> list[str]:
    return [f"{_subject(sites)}: {text}." if sites else text for text, sites in remarks.items()]


def list_warnings(
    job: Job,
    lost: Mapping[str, str],
    descriptions: Mapping[str, Description],
    roles: Roles | None,
    remarks: Mapping[str, Sequence[str]],
) -> list[str]:
    """Sites left out come first, since they change what is estimated."""
    found = [
        f"Site {site} was lost in the {phase} phase, and the analysis was redone without it."
        for site, phase in lost.items()
    ]
    found += [*(_exclusions(roles) if roles else ()), *job.notes]
    for site, description in descriptions.items():
        for reason, count in description.left_out.items():
            if reason.startswith("blank"):
                rows = count if count > 0 else f"fewer than {description.min_cell}"
                found.append(f"Site {site}: {rows} rows with a {reason} were left out.")
    idle = {each.site for each in roles.left_out} - set(roles.sources) if roles else set()
    for text, sites in remarks.items():
        if named := [site for site in sites if site not in idle]:
            found.append(f"{_subject(named)}: {text}.")
        elif not sites:
            found.append(text)
    return found


def _exclusions(roles: Roles) -> list[str]:
    sources: dict[tuple[str, str], list[str]] = {}
    for each in roles.left_out:
        sources.setdefault((each.site, each.reason), []).append(a_source_of(each.supplier))
    sites: dict[str, list[str]] = {}
    for (site, reason), names in sources.items():
        sites.setdefault(f"is left out as {' and as '.join(names)}: {reason}.", []).append(site)
    return [f"{_subject(named)} {text}" for text, named in sites.items()]


def _subject(sites: Sequence[str]) -> str:
    return f"{'Site' if len(sites) == 1 else 'Each of'} {', '.join(sites)}"

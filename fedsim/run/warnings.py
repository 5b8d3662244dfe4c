"""A run's warnings and risks as sentences."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from fedsim.kernel.coordinator.federation import Federation
from fedsim.protocols.handshake.descriptions import RowCounts
from fedsim.protocols.handshake.sources.roles import Roles, a_source_of
from fedsim.protocols.handshake.sources.small_centres import advise_on_small_centres
from fedsim.protocols.job import Job
from fedsim.study.idle import idle_settings

NOT_SECURE = (
    "With `privacy.secure = false`, the coordinator can read each site's own sums and models, and "
    "may be able to single out patients from them."
)


_MANY_ROWS = 0.05  # left out, as a share of those analysed
_SLIGHT_SHARE = 0.005  # of the sources' patients, whose absence cannot move a mean over patients


@dataclass(frozen=True)
class Warnings:
    """The `serious` ones can change the answer, and stand beside it."""

    serious: list[str]
    other: list[str]

    @property
    def ranked(self) -> list[str]:
        return [*self.serious, *self.other]


def list_risks(job: Job, remarks: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        f"{_subject(job, sites)}: {text}." if sites else text for text, sites in remarks.items()
    ]


def list_warnings(
    job: Job,
    lost: Mapping[str, str],
    descriptions: Mapping[str, RowCounts],
    roles: Roles | None,
    federation: Federation,
) -> Warnings:
    """Doubts about the data come first, and then sites left out, which change what is estimated."""
    idle = (
        {each.site for each in roles.left_out} - {*roles.sources, *job.targets} if roles else set()
    )
    serious = [*job.cautions, *_sentences(job, federation.cautions, ())]
    serious += [
        f"Site {site} was lost in the {phase} phase, and the analysis was redone without it."
        for site, phase in lost.items()
    ]
    other = [*map(str, idle_settings(job.study)), *job.notes]
    if roles:
        ranked = other if _little_is_left_out(job, roles, descriptions) else serious
        ranked += _exclusions(job, roles)
    if roles and (remedy := advise_on_small_centres(job, descriptions, roles.sites_left_out)):
        other.append(f"Some centres are too small to serve.{remedy}")
    for site, description in descriptions.items():
        for reason, count in description.left_out.items():
            if reason.startswith("blank"):
                rows = count if count > 0 else f"fewer than {description.min_cell}"
                ranked = serious if count > _MANY_ROWS * max(description.rows, 1) else other
                ranked.append(f"{job.about([site])}: {rows} rows with a {reason} were left out.")
    return Warnings(serious, [*other, *_sentences(job, federation.warnings, idle)])


def _sentences(
    job: Job, remarks: Mapping[str, Sequence[str]], idle: Collection[str]
) -> Iterator[str]:
    for text, sites in remarks.items():
        if named := [site for site in sites if site not in idle]:
            yield f"{_subject(job, named)}: {text}."
        elif not sites:
            yield text


def _little_is_left_out(job: Job, roles: Roles, counts: Mapping[str, RowCounts]) -> bool:
    """Where each source counts alike, even a tiny one would have had its share."""
    analysis = job.study.analysis
    absent = {each.site for each in roles.left_out}
    is_by_size = analysis.weights == "size" or analysis.pooling == "both"
    if not is_by_size or not absent <= counts.keys():
        return False
    sizes = {site: max(each.size, each.min_cell) for site, each in counts.items()}
    served = sum(sizes.get(site, 0.0) for site in roles.sources)
    return sum(sizes[site] for site in absent) < _SLIGHT_SHARE * served


def _exclusions(job: Job, roles: Roles) -> list[str]:
    sources: dict[tuple[str, str], list[str]] = {}
    for each in roles.left_out:
        sources.setdefault((each.site, each.reason), []).append(a_source_of(each.supplier))
    sites: dict[str, list[str]] = {}
    for (site, reason), names in sources.items():
        sites.setdefault(f"is left out as {' and as '.join(names)}: {reason}.", []).append(site)
    return [f"{_subject(job, named)} {text}" for text, named in sites.items()]


def _subject(job: Job, sites: Sequence[str]) -> str:
    return job.about(sites) if len(sites) == 1 else f"Each of {', '.join(sites)}"

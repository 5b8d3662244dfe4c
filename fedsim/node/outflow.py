"""The part of a steward's briefing that says what may leave the site, and who can read it."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

from estimators.estimand.effects import OUTCOME
from fedsim.errors import FedsimError
from fedsim.kernel.plugins import MISHAPS, PluginStep
from fedsim.kernel.steps import Gathered, Output, Relayed, Summed, declared_outputs
from fedsim.node.allowance import steps_of
from fedsim.node.dry_run import Outgoing, dry_run
from fedsim.protocols.handshake.reading import reading_of
from fedsim.protocols.job import Job
from fedsim.study.presets import small_sites_are_pooled

ALONE = "of this site alone"
"""`ALONE` marks each list in a steward's briefing of what the analyst reads as one site's own."""

_EITHER_PART = "whoever knows one part knows the other"


def what_leaves(job: Job, site: str, min_cell: int) -> list[str]:
    """Return the sentences for one site, given the `min_cell` that binds it.

    They follow from the proposal alone. Each that begins with "If" is about a change of roles
    during the run.
    """
    return [*_promise(job, min_cell), *_lists(job, site, min_cell)]


def _promise(job: Job, min_cell: int) -> Iterator[str]:
    study = job.study
    privacy = study.privacy
    if privacy.epsilon:
        yield (
            "No patient's row leaves. All that follows from the rows has noise, and together it is "
            f"({privacy.epsilon:g}, {privacy.delta:g})-differentially private."
        )
        return
    if min_cell == 1:
        yield "No patient's row leaves, but with `min_cell = 1` a summary can rest on one patient."
    elif reading_of(job).paper_preset:
        yield (
            f"No patient's row leaves, and no summary of under {min_cell} patients in all. The "
            f"{study.analysis.preset} preset does without the rules that count events, so a sum "
            "can rest on one patient's event, and single that patient out."
        )
    else:
        yield (
            "No patient's row leaves. Nothing that depends on outcomes leaves if it rests on at "
            f"least one but under {min_cell} patients of an arm with the event, a competing event, "
            f"censoring or survival, except within a {'masked ' if privacy.secure else ''}total "
            f"with other sites that together have enough. Counts under {min_cell} show as "
            f'"<{min_cell}".'
        )
        if job.protocol:
            yield "Two of a plug-in's sums can still differ by one patient, and so show that one."
        elif len(job.wanted[OUTCOME]) > 1:
            yield (
                "If several sites each have a few patients with an outcome, a threshold test tells "
                "the analyst whether together they have enough, but not how many."
            )
    if not privacy.secure:
        yield "Nothing is masked or sealed, so the analyst reads this site's part of every total."
    yield "This is statistical disclosure control. Only differential privacy is a guarantee."


def _lists(job: Job, site: str, min_cell: int) -> Iterator[str]:
    if job.protocol:
        yield "The plug-in chooses whom it asks, so any of its totals may be this site's own."
        yield from _readers(_all_declared(job))
        return
    try:
        planned = _outgoing_under(job, site, min_cell)
        changes = {case: _outgoing_under(other, site, min_cell) for case, other in _changes_of(job)}
    except FedsimError:
        yield "The study did not run on made-up rows, so this is the most that any site could send."
        yield from _readers(_all_declared(job))
        return
    yield from _readers(planned)
    for case, items in changes.items():
        yield from _further_readers(case, items, planned)
    if any(item.others for items in (planned, *changes.values()) for item in items):
        yield from _with_fewer_sites(job)


def _outgoing_under(job: Job, site: str, min_cell: int) -> set[Outgoing]:
    return _as_protected(job, dry_run(job, site, min_cell))


def _all_declared(job: Job) -> set[Outgoing]:
    """Return every output of the study's steps, with each total as if no other site added to it."""
    steps = steps_of(job)
    outputs: list[Output[Any]] = [MISHAPS] if job.protocol and job.study.privacy.epsilon else []
    if plugin := job.study.federation.plugins.get("protocol"):
        members = vars(import_module(plugin.plugin.rpartition(":")[0])).values()
        steps += [x for x in members if isinstance(x, type) and issubclass(x, PluginStep)]
    outputs += [output for step in steps for output in declared_outputs(step).values()]
    return _as_protected(job, (Outgoing(output.words, output.fate) for output in outputs))


def _as_protected(job: Job, items: Iterable[Outgoing]) -> set[Outgoing]:
    """Count as gathered whatever no mask or seal hides, such as a total of one site."""

    def is_hidden(item: Outgoing) -> bool:
        return job.study.privacy.secure and (item.fate == Relayed.fate or bool(item.others))

    return {
        item if is_hidden(item) else item._replace(fate=Gathered.fate, others=frozenset())
        for item in items
    }


def _changes_of(job: Job) -> Iterator[tuple[str, Job]]:
    """Yield each way in which the sites' sizes may change who is pooled, with a job like it."""
    study = job.study

    def with_pooling(pooling: str) -> Job:
        analysis = study.analysis.model_copy(update={"pooling": pooling})
        return replace(job, study=study.model_copy(update={"analysis": analysis}))

    is_pooled = [study.pools(role) for role, sites in job.wanted.items() if len(sites) > 1]
    if small_sites_are_pooled(study) and not study.privacy.epsilon and not all(is_pooled):
        yield "If sites are pooled for having too few patients or events", with_pooling("both")
    if any(is_pooled):
        yield "If only one site is left of a pool", with_pooling("none")


def _readers(items: Collection[Outgoing]) -> Iterator[str]:
    gathered = [item for item in items if item.fate == Gathered.fate]
    usual = {item.words for item in gathered if not item.is_unsent}
    yield from _listing(f"The analyst reads, {ALONE}", usual)
    yield from _listing(
        f"Where the data call for it, the analyst also reads, {ALONE}",
        {item.words for item in gathered} - usual,
    )
    for partners, words in _totals_of_two(items).items():
        other = partners[0] if len(partners) == 1 else f"one of {', '.join(partners)}"
        yield from _listing(
            f"The analyst reads in a total of just this site and {other}, where {_EITHER_PART}",
            words,
        )
    yield from _listing(
        "The analyst reads in a masked total of three sites or more",
        {item.words for item in items if len(item.others) > 1},
    )
    yield from _listing(
        "Only the other sites read", {item.words for item in items if item.fate == Relayed.fate}
    )


def _totals_of_two(items: Collection[Outgoing]) -> dict[tuple[str, ...], set[str]]:
    """Return the words of the totals of two sites, by the sites that may be the second."""
    partners: dict[str, set[str]] = {}
    for item in (item for item in items if len(item.others) == 1):
        partners.setdefault(item.words, set()).update(item.others)
    found: dict[tuple[str, ...], set[str]] = {}
    for words, sites in partners.items():
        found.setdefault(tuple(sorted(sites)), set()).add(words)
    return dict(sorted(found.items()))


def _further_readers(case: str, items: set[Outgoing], planned: set[Outgoing]) -> Iterator[str]:
    def words_of(some: set[Outgoing], fate: str) -> set[str]:
        return {item.words for item in some if item.fate == fate}

    for fate, reader in (
        (Gathered.fate, f"the analyst also reads, {ALONE}"),
        (Relayed.fate, "other sites also read"),
    ):
        yield from _listing(f"{case}, {reader}", words_of(items, fate) - words_of(planned, fate))
    yield from _listing(
        f"{case}, this site adds to further totals. They may be of just two sites, where "
        f"{_EITHER_PART}",
        words_of(items - planned, Summed.fate),
    )


def _with_fewer_sites(job: Job) -> Iterator[str]:
    yield (
        "If other sites are pooled, left out or lost, or withhold their parts, any of these totals "
        "may come down to two sites. It may also come down to this one, and the analyst then reads "
        "it as this site's own."
    )
    if job.study.federation.participation < 1:
        yield "If a round of fitting draws only one or two sites, the same holds for its totals."
    yield (
        "If totals are taken both with and without this site, as when it is lost and the analysis "
        "starts again, their difference is its part."
    )


def _listing(reader: str, words: Collection[str]) -> Iterator[str]:
    if words:
        yield f"{reader}: {'; '.join(sorted(words, key=str.lower))}."

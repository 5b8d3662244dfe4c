"""A source whose arms, or whose two causes, are coded the other way round.

Swapping two codes changes the sign of every contrast between them. So a site is suspect if its
contrasts are clearly the opposite of the others', and none clearly agrees with theirs.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from fedsim.disclosure.counts import about
from fedsim.intake.instructions import Reading
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.descriptions import Description
from fedsim.study import remedies
from fedsim.tables.labels import label

# Standard errors: against no contrast at all, and against the others'. A site where the treatment
# merely has no effect passes the first once in 700 times.
_OPPOSITE = 3.0
_UNLIKE = 4.5
_AGREES = 2.5
_FEWEST_EXPECTED = 15  # competing events, of which a site has none once in three million times


_NOT_MEDIATORS = ("", "mix", "by arm")


class _SiteContrast(NamedTuple):
    value: float
    variance: float


_SiteContrasts = dict[str, _SiteContrast]


def warn_of_reversed_codes(
    reading: Reading, sources: Mapping[str, Description], warn: Warn
) -> None:
    of_arms = {site: dict(_of_arms(reading, each)) for site, each in sources.items()}
    for site in _reversed(of_arms):
        treated = label(reading.treated or "1")
        others = [label(reading.control)] if reading.control else None
        line = _swap(site, sources[site], reading.treatment, [treated], others)
        warn(
            f"its arms of '{reading.treatment}' differ the other way round from the other "
            f"sources', so they may be swapped. Check its coding; only if they are, {line}",
            site,
            serious=True,
        )
    if reading.competing_values:
        _warn_of_causes(reading, sources, warn)


def _warn_of_causes(reading: Reading, sources: Mapping[str, Description], warn: Warn) -> None:
    tables = {
        site: each.by_arm.endings[:, 1:]
        for site, each in sources.items()
        if each.by_arm and each.by_arm.endings is not None
    }
    counts = {site: about(table) for site, table in tables.items()}
    for site, table in tables.items():
        elsewhere = sum(own.sum(axis=0) for x, own in counts.items() if x != site) + np.zeros(2)
        expected = counts[site].sum() * elsewhere / max(elsewhere.sum(), 1.0)
        for cause in np.flatnonzero(~table.any(axis=0) & (expected >= _FEWEST_EXPECTED)):
            kind = ("event of interest", "competing event")[cause]
            warn(
                f"it has no {kind} in '{reading.event}', where the other sources suggest about "
                f"{expected[cause]:.0f}, so it may record both causes as one. Have it tell them "
                "apart, or leave it out of `data.outcome_sources`",
                site,
                serious=True,
            )
            del counts[site]
    of_causes = {
        site: {"mix": _log_ratio(own.sum(axis=0)), "by arm": _log_odds_ratio(own)}
        for site, own in counts.items()
    }
    for site in _reversed(of_causes):
        events = list(map(label, reading.event_values or ["1"]))
        line = _swap(
            site, sources[site], reading.event, events, list(map(label, reading.competing_values))
        )
        warn(
            f"its two causes in '{reading.event}' occur the other way round from the other "
            f"sources', so they may be swapped. Check its coding; only if they are, {line}",
            site,
            serious=True,
        )


def _of_arms(reading: Reading, description: Description) -> Iterator[tuple[str, _SiteContrast]]:
    """Treated against untreated: in events, and in each mediator."""
    tables = description.by_arm
    if tables is None or not tables.arm_sizes.all():
        return
    sizes = about(tables.arm_sizes)[:, 0]
    if tables.endings is not None:
        events = about(tables.endings)[:, 1]
        yield "", _log_odds_ratio(np.column_stack([events, np.maximum(sizes - events, 0.0)]))
    for name in (name for name in reading.mediators if name in tables.cells):
        cells = about(tables.cells[name])[:, :-1]
        if (name, 0) in tables.moments and (name, 1) in tables.moments:
            means, deviations = np.transpose([tables.moments[name, arm] for arm in (0, 1)])
            if spread := np.mean(deviations):
                yield name, _SiteContrast((means[1] - means[0]) / spread, np.sum(1 / cells))
        for level, counts in zip(description.columns[name].spellings, cells.T, strict=False):
            yield (
                f"{name}={level}",
                _log_odds_ratio(np.column_stack([counts, cells.sum(axis=1) - counts])),
            )


def _log_ratio(counts: FloatArray) -> _SiteContrast:
    """With half a patient added to each count, as is usual for small ones."""
    first, second = counts + 0.5
    return _SiteContrast(np.log(first / second), 1 / first + 1 / second)


def _log_odds_ratio(table: FloatArray) -> _SiteContrast:
    untreated, treated = map(_log_ratio, table)
    return _SiteContrast(treated.value - untreated.value, treated.variance + untreated.variance)


def _reversed(by_site: Mapping[str, _SiteContrasts]) -> Iterator[str]:
    """Each site is judged by the others' two clearest contrasts, of which one at most is a
    mediator's, since those may all say the same."""
    for site, own in by_site.items():
        usual = {
            name: _mean([x[name] for at, x in by_site.items() if at != site and name in x])
            for name in own
        }
        clearest = sorted(own, key=lambda name: -(usual[name].value ** 2) / usual[name].variance)
        mediators = [name for name in clearest if name not in _NOT_MEDIATORS]
        names = [name for name in clearest if name not in mediators[1:]]
        theirs, ours = (
            np.array([x[name] for name in names]).reshape(-1, 2).T for x in (usual, own)
        )
        scores = np.sign(theirs[0]) * ours[0] / np.sqrt(ours[1])
        is_clear = np.abs(theirs[0]) > _AGREES * np.sqrt(theirs[1])
        if not is_clear.any() or scores[is_clear].max() > _AGREES:
            continue
        weights = is_clear * theirs[0] / ours[1]
        against_none = weights @ ours[0] / np.sqrt(weights**2 @ ours[1])
        against_theirs = (
            weights @ (ours[0] - theirs[0]) / np.sqrt(weights**2 @ (ours[1] + theirs[1]))
        )
        if against_none < -_OPPOSITE and against_theirs < -_UNLIKE:
            yield site


def _mean(contrasts: list[_SiteContrast]) -> _SiteContrast:
    """By their precision. Without any it is as good as unknown."""
    precisions = np.array([1 / each.variance for each in contrasts])
    total = precisions.sum() + 1e-12
    return _SiteContrast(precisions @ [each.value for each in contrasts] / total, 1 / total)


def _swap(
    site: str, description: Description, column: str, first: list[str], second: list[str] | None
) -> str:
    """The line that swaps two sets of labels. Without a `second`, that is all the rest."""
    codes = description.codes.get(column)
    spellings = codes.spellings if codes else {}
    second = second or [x for x in spellings if x not in first] or ["0"]
    changes = {
        spellings.get(old, old): spellings.get(new[0], new[0])
        for olds, new in ((first, second), (second, first))
        for old in olds
    }
    return remedies.recoding(site, column, changes)

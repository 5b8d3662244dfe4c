"""The threshold rule for outcomes.

A fit or a risk rests on the rarer outcome, however many rows it has. So whatever depends on
outcomes must rest, in each arm, on none or at least `min_cell` patients with each of them. Those
may be at several sites, if only the total over those sites can be read.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedsim.disclosure.counts import FEW, is_small, nearest_multiple

Mask = NDArray[np.bool_]

EVENT = "the event"
COMPETING_EVENT = "the competing event"
SURVIVAL = "survival to the horizon"
CENSORING = "censoring"
ENDPOINTS = (EVENT, COMPETING_EVENT, SURVIVAL)
"""The outcomes that an estimate rests on. A censored patient only adds less follow-up to it."""
OUTCOMES = (*ENDPOINTS, CENSORING)

OWNER_MAY_LOWER = "The data's owner may lower `min_cell`."


@dataclass(frozen=True)
class OutcomeCell:
    """The patients of one arm who have one of the `OUTCOMES`.

    With a `stage`, they are those whom that stage of follow-up analyses, and with a `subgroup` too,
    those of them who are in it. With neither, they are all of a site's.
    """

    outcome: str
    arm: int
    stage: int | None = None
    subgroup: int | None = None

    @property
    def is_analysed_endpoint(self) -> bool:
        """Whether a stage's estimates rest on this cell."""
        return self.stage is not None and self.outcome in ENDPOINTS


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
    """What the outcome sources have told of their cells, which is all that anyone else knows.

    `counts` has each site's count, rounded down, for the cells that are small at some site. A
    threshold test has shown that the cells in `confirmed` are large enough over all those sites.

    The sites in `pooled` serve as one, so that their small cells are hidden. The cells in
    `nominal_risks` are too small for that, and are given this risk in place of a fitted one. The
    `withdrawn` sites are left out, since sums with and without them would show a small cell.
    """

    counts: dict[OutcomeCell, dict[str, int]] = field(default_factory=dict)
    min_cells: dict[str, int] = field(default_factory=dict)
    confirmed: tuple[OutcomeCell, ...] = ()
    pooled: tuple[str, ...] = ()
    nominal_risks: dict[OutcomeCell, float] = field(default_factory=dict)
    withdrawn: tuple[str, ...] = ()

    def sites_with_few(self, cell: OutcomeCell) -> list[str]:
        """Return the sites at which a cell is small."""
        return [site for site, count in self.counts.get(cell, {}).items() if count == FEW]

    def at_least(self, cell: OutcomeCell, site: str) -> int:
        """Return the fewest patients that a site can have in a cell."""
        return abs(self.counts.get(cell, {}).get(site, 0))

    def has_enough(self, cell: OutcomeCell, sites: Collection[str]) -> bool:
        """Say whether a cell's total over some sites is known to be zero or large enough."""
        small = self.sites_with_few(cell)
        needed = max((self.min_cells[site] for site in small if site in sites), default=0)
        if cell in self.confirmed and len(small) > 1 and all(site in sites for site in small):
            return True
        return sum(self.at_least(cell, site) for site in sites) >= needed

    @cached_property
    def needing_a_pool(self) -> list[OutcomeCell]:
        """The cells that the main estimates rest on, and that are small at some site."""
        return [
            cell
            for cell in self.counts
            if cell.outcome in ENDPOINTS
            and cell.subgroup is None
            and cell not in self.nominal_risks
        ]

    def too_small(self, sites: Collection[str]) -> list[OutcomeCell]:
        """Return the cells that keep some sites from serving as one unit."""
        return [cell for cell in self.needing_a_pool if not self.has_enough(cell, sites)]

    def unable_alone(self, sites: Iterable[str]) -> list[str]:
        """Return those of some sites that have a small cell, and so cannot serve alone."""
        return [site for site in sites if self.too_small([site])]

    def with_partners(self, sites: Iterable[str], candidates: Iterable[str]) -> list[str]:
        """Return some sites with the first candidates that it takes to hide their small cells."""
        found = list(sites)
        others = [site for site in candidates if site not in found]
        while cells := self.too_small(found):
            helping = (x for x in others if any(self.at_least(cell, x) for cell in cells))
            if (partner := next(helping, None)) is None:
                break
            found.append(partner)
            others.remove(partner)
        return found

    def blocs(self, sites: Sequence[str]) -> list[list[str]]:
        """Divide the sites that have small cells, and their partners, into groups that each have
        enough. Sums that differ by whole groups show no small cell."""
        free = self.with_partners(self.unable_alone(sites), sites)
        found: list[list[str]] = []
        while free:
            bloc = self.with_partners(free[:1], free)
            free = [site for site in free if site not in bloc]
            found.append(found.pop() + bloc if found and self.too_small(bloc) else bloc)
        return found


class SmallCell(NamedTuple):
    """A cell with its few `patients`, and the `population` in which they were counted."""

    cell: OutcomeCell
    patients: Mask
    population: Mask


@dataclass(frozen=True, eq=False)
class SiteOutcomes:
    """A site's own patients by outcome, which its gate holds every reply against.

    Each mask runs over the site's patients. `subgroups` has the members of each, by imputation.
    """

    site: str
    min_cell: int
    arms: Mask  # (2, patients)
    cells: Mapping[OutcomeCell, Mask]
    subgroups: Mapping[int, Mask] = field(default_factory=dict)
    known: OutcomeCounts = field(default_factory=OutcomeCounts)

    @cached_property
    def small_cells(self) -> list[SmallCell]:
        """The site's cells that have a few patients, with those of its subgroups."""
        everyone = np.ones(self.arms.shape[1], dtype=bool)
        found = [SmallCell(cell, patients, everyone) for cell, patients in self.cells.items()]
        found += [
            SmallCell(replace(cell, subgroup=number), patients & members, members)
            for number, by_imputation in self.subgroups.items()
            for members in by_imputation
            for cell, patients in self.cells.items()
            if cell.is_analysed_endpoint and not members[self.arms[cell.arm]].all()
        ]
        return [each for each in found if is_small(each.patients.sum(), self.min_cell)]

    @cached_property
    def analysed(self) -> dict[tuple[str, int], Mask]:
        """A site's analysed patients are those in any stage of follow-up, by endpoint and arm."""
        found: dict[tuple[str, int], Mask] = {}
        for cell, patients in self.cells.items():
            if cell.is_analysed_endpoint:
                key = (cell.outcome, cell.arm)
                found[key] = patients | found.get(key, False)
        return found

    def first_exposed(
        self,
        patients: NDArray[Any],
        outcomes: Collection[str],
        among: Callable[[], Collection[str]],
        has_thin_entries: bool = False,
    ) -> OutcomeCell | None:
        """Return any small cell that a statistic of some `patients` would show, if it rests on
        some `outcomes`, and only its total over the sites `among` can be read."""
        behind = self._mask_of(patients)
        touched = [
            each.cell
            for each in self.small_cells
            if each.cell.outcome in outcomes
            and (each.patients & behind).any()
            and not (behind & ~each.population).any()
        ]
        for cell in touched:
            if not self._is_hidden(cell, among()):
                return cell
        # A statistic may also pick its own patients, of whom no other site has been told. In a
        # total of matrices or scores, those who are missing only happen to have no nonzero term.
        counted = {(cell.outcome, cell.arm) for cell in touched}
        for (outcome, arm), having in self.analysed.items():
            is_new = outcome in outcomes and (outcome, arm) not in counted
            if is_new and is_small(np.count_nonzero(having & behind), self.min_cell):
                return None if has_thin_entries and len(among()) > 1 else OutcomeCell(outcome, arm)
        return None

    def count_as_released(self, patients: NDArray[Any]) -> int:
        """Count some patients: exactly if they are whole arms, and otherwise so roughly that the
        arms' sizes do not give those who are missing."""
        sizes = self.arms.sum(axis=1)
        counts = (self.arms & self._mask_of(patients)).sum(axis=1)
        counts = np.where((counts > 0) & (sizes - counts < self.min_cell), sizes, counts)
        is_whole = counts == sizes
        return int(np.where(is_whole, counts, nearest_multiple(counts, self.min_cell)).sum())

    def _mask_of(self, patients: NDArray[Any]) -> Mask:
        mask = np.zeros(self.arms.shape[1], dtype=bool)
        mask[patients] = True
        return mask

    def _is_hidden(self, cell: OutcomeCell, among: Collection[str]) -> bool:
        known = self.known
        is_told = self.site in known.sites_with_few(cell)
        return cell in known.nominal_risks or (is_told and known.has_enough(cell, among))

"""A scenario's tables with a rare case planted in them, and what a study of those gives away."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray
from estimators.estimand.layout import Layout, Unit
from experiments.leaks.population import Frames
from experiments.leaks.views import View, Wiretap, run_tapped
from experiments.running.experiment import Cell
from experiments.running.replicate import deployment_of
from fedsim.errors import DisclosureError, InputError
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.messages import Envelope, Refusal
from fedsim.kernel.seeds import generator
from fedsim.protocols.handshake.steps.prepare import Prepare
from fedsim.results.contents.whole import MediationContents
from fedsim.results.document.build import build_contents
from fedsim.run.deployment import Deployment
from fedsim.transports.local import LocalTransport

_LOW_AND_HIGH = (0.1, 0.9)  # the quantiles that a planted patient's continuous values are at
_FEWEST_SOURCES = 3
_FEWEST_ROWS = 300  # complete ones, in a source's population


def can_plant(cell: Cell, tables: Frames) -> bool:
    """Say whether a study has the plain form that cases are planted in.

    That is the full protocol without differential privacy, three sources or more, one mediator, one
    row of numbers for each patient, and a treatment and an event that are 0 or 1.
    """
    study = cell.study
    variables = study.variables
    special = (
        study.privacy.epsilon,
        study.has_visits,
        study.entry,
        study.derive,
        study.data.tables,
        study.data.sites,
        variables.later_mediators,
        variables.categorical,
        variables.id,
        variables.sampling_weight,
        variables.treated,
        variables.event_value,
        variables.competing_value,
    )
    if any(special) or study.federation.protocol != "full" or len(variables.mediators) != 1:
        return False
    sources = [tables[site] for site in deployment_of(cell, 0, tables).job.sources]
    return (
        len(sources) >= _FEWEST_SOURCES
        and variables.time is not None
        and all(len(x.dropna()) >= _FEWEST_ROWS for x in sources)
        and all(set(variables.columns) <= set(x.select_dtypes("number")) for x in sources)
        and all(
            x[[variables.treatment, variables.event]].isin([0, 1]).all(axis=None) for x in sources
        )
    )


@dataclass(frozen=True)
class Received:
    """What each party has after a study. One that was refused has no `result` and no `peer`."""

    attempts: list[View]  # the coordinator's
    peer: View | None = None
    result: MediationContents | None = None

    @property
    def coordinator(self) -> View:
        """The coordinator's view of the last attempt."""
        return self.attempts[-1]

    def unit_of(self, site: str) -> Unit | None:
        """Return the outcome source that a site is or belongs to, which the result states."""
        if self.result is None:
            return None
        layout: Layout = self.coordinator.facts[Layout.__name__]
        return layout.units_of(site).get(layout.outcome_stage)


class Case:
    """Tables to plant one case in, drawn from the complete rows of a `population`.

    The case goes to the first source, which is `site`. The last source is the curious peer.
    """

    def __init__(self, cell: Cell, index: int, population: Frames, name: str) -> None:
        self._cell = cell
        self._index = index
        self._rng = generator(cell.dataset(index), name)
        self._population = population
        self.study = cell.study
        variables = cell.study.variables
        self.treatment = variables.treatment
        self.time = cast(str, variables.time)
        self.event = variables.event
        (self.mediator,) = variables.mediators
        self.features = variables.features
        self.grid = list(cell.study.followup.times)
        self.sources = list(deployment_of(cell, index, population).job.sources)
        self.site = self.sources[0]
        self.tables: Frames = {}

    @property
    def rows(self) -> pd.DataFrame:
        """The table of the site that has the planted case."""
        return self.tables[self.site]

    def draw(self, own: int = 300, others: int = 300, dropouts: bool = False) -> None:
        """Draw the site's `own` number of patients, and that of the `others` for every other site.

        Follow-up ends at the horizon, and is complete unless `dropouts` are kept.
        """
        for site in self._population:
            self.tables[site] = self._sample(site, own if site == self.site else others, dropouts)

    def add_source(self) -> None:
        """Add a source like the last, with patients of its own."""
        last = self.sources[-1]
        self.tables[f"{last}, again"] = self._sample(last, len(self.tables[last]), dropouts=False)

    def _sample(self, site: str, size: int, dropouts: bool) -> pd.DataFrame:
        rows = self._population[site].dropna().reset_index(drop=True)
        if site in self.sources:
            is_censored_at_end = (rows[self.time] == self.grid[-1]) & (rows[self.event] == 0)
            self._spare(rows, (rows[self.time] > self.grid[-1]) | is_censored_at_end)
            if not dropouts:
                rows = rows[(rows[self.event] == 1) | (rows[self.time] > self.grid[-1])]
        return rows.sample(min(size, len(rows)), random_state=self._rng, ignore_index=True)

    def _spare(self, rows: pd.DataFrame, which: "pd.Series[bool]") -> None:
        rows[self.time] = rows[self.time].astype(float).mask(which, 2.0 * self.grid[-1])
        rows[self.event] = rows[self.event].mask(which, 0)

    def remove_deaths(self, sites: list[str], arms: tuple[int, ...] = (1,)) -> None:
        """Let those who die in some arms of some sites survive the horizon."""
        for rows in (self.tables[site] for site in sites):
            self._spare(rows, (rows[self.event] == 1) & rows[self.treatment].isin(arms))

    def toss(self) -> bool:
        """Toss a fair coin."""
        return bool(self._rng.integers(2))

    def small_count(self) -> int:
        """Draw a count from 1 to 4, which the default `min_cell` hides."""
        return int(self._rng.integers(1, 5))

    def survivors(self, count: int, arm: int = 1) -> list[int]:
        """Return the rows of some of the site's patients in an arm who survive the horizon."""
        rows = self.rows
        fit = (rows[self.treatment] == arm) & (rows[self.time] > self.grid[-1])
        return list(rows.index[fit][:count])

    def end(self, patients: list[int], died: bool = True, point: int | None = None) -> None:
        """End some patients' follow-up at a point of the grid, by default the middle one."""
        time = self.grid[(len(self.grid) - 1) // 2 if point is None else point]
        self.rows.loc[patients, [self.time, self.event]] = [time, int(died)]

    def plant_patient(self, died: bool = True, only: str | None = None) -> "pd.Series[bool]":
        """Plant a treated patient who dies or drops out, and say which of their values are high.

        A coin decides each, so that nobody can guess more than half without the study's messages.
        With `only`, that one column is planted, and the patient keeps the others.
        """
        patient = self.survivors(1)
        self.end(patient, died)
        names = [only] if only else self.features
        is_high = pd.Series({name: self.toss() for name in names})
        for name in names:
            values = self._at_sources(name)
            levels = np.sort(values.dropna().unique())
            both = levels if len(levels) == 2 else values.quantile(_LOW_AND_HIGH).to_numpy()
            self.rows[name] = self.rows[name].astype(float)
            self.rows.loc[patient, name] = both[int(is_high[name])]
        return is_high

    def cut_mediator(self) -> None:
        """Make the mediator binary at its median, if it has more than two values."""
        values = self._at_sources(self.mediator)
        if values.nunique() > 2:
            for rows in (self.tables[site] for site in self.sources):
                rows[self.mediator] = 1.0 * (rows[self.mediator] > values.median())

    def spread_mediator(self) -> None:
        """Make the mediator continuous by adding noise, if it has two values."""
        if self._at_sources(self.mediator).nunique() == 2:
            for rows in (self.tables[site] for site in self.sources):
                rows[self.mediator] = rows[self.mediator] + self._rng.normal(size=len(rows))

    def _at_sources(self, column: str) -> "pd.Series[float]":
        return pd.concat([self.tables[site][column] for site in self.sources])

    def treatment_raises_mediator(self) -> bool:
        """Say which way the treatment moves the mediator, which an attacker knows."""
        rows = pd.concat([self._population[site] for site in self.sources])
        return bool(rows[self.mediator].corr(rows[self.treatment]) > 0)

    def deaths(self, rows: pd.DataFrame, arm: int = 1) -> BoolArray:
        """Say which rows of a table are deaths in an arm."""
        return ((rows[self.event] == 1) & (rows[self.treatment] == arm)).to_numpy()

    def run(self, proves_too_small: bool = False, **sections: Mapping[str, Any]) -> Received:
        """Run the study on the tables, with some settings changed and without any bootstrap.

        With `proves_too_small`, the site refuses to go on after the handshake.
        """
        sections["analysis"] = {**sections.get("analysis", {}), "bootstrap": 0}
        study = self.study.model_copy(
            update={x: getattr(self.study, x).model_copy(update=y) for x, y in sections.items()}
        )
        deployment = deployment_of(replace(self._cell, study=study), self._index, self.tables)
        transport = _TooSmallLater(deployment, self.site) if proves_too_small else None
        tap = Wiretap()
        try:
            run = run_tapped(deployment, tap=tap, transport=transport)
        except (InputError, DisclosureError):
            return Received(tap.attempts or [View()])
        result = cast(MediationContents, build_contents(deployment.job, run.conclusion))
        return Received(tap.attempts, run.sites.get(self.sources[-1]), result)


class _TooSmallLater(LocalTransport):
    """A transport on which one site says, once and after the handshake, that it is too small."""

    def __init__(self, deployment: Deployment, site: str) -> None:
        super().__init__(deployment.makers())
        self._site = site
        self._is_prepared = False
        self._has_refused = False

    def call(self, envelopes: Mapping[str, bytes], timeout: float) -> dict[str, bytes]:
        replies = super().call(envelopes, timeout)
        if self._site not in envelopes or self._has_refused:
            return replies
        if self._is_prepared:
            self._has_refused = True
            return replies | {self._site: encode(Refusal("thin", "it has too few patients"))}
        asked = cast(Envelope, decode(envelopes[self._site])).request
        self._is_prepared = isinstance(asked, tuple) and isinstance(asked[0], Prepare)
        return replies

"""What the coordinator is given, and what it carries from one phase to the next."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from estimators.inference.estimate import Thetas
from estimators.influence import Solution
from estimators.learners.base import Learner
from estimators.prediction import Key
from fedsim.protocol.board import Board
from fedsim.protocol.codec import declare
from fedsim.protocol.messages import Description, Readiness, Request
from fedsim.study.schema import Study
from fedsim.transport.channel import Channel

declare(Solution)


@dataclass(frozen=True)
class Job:
    """A study with its sites resolved. `folder` holds the ledger and the checkpoint, if any."""

    study: Study
    target: str
    wanted: tuple[tuple[str, ...], ...]  # the sources asked for, by stage
    learners: dict[str, Learner]
    notes: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # sources whose unfit data do not stop the run
    dataset: str = ""
    folder: Path | None = None

    @property
    def sites(self) -> list[str]:
        return list(
            dict.fromkeys([self.target, *(s for sites in self.wanted[::-1] for s in sites)])
        )


@declare
@dataclass
class Findings:
    """All that a checkpoint must keep beside the board."""

    lost: dict[str, str] = field(default_factory=dict)  # sites gone for good, with the phase
    descriptions: dict[str, Description] = field(default_factory=dict)
    readiness: dict[str, Readiness] = field(default_factory=dict)
    serving: dict[int, tuple[str, ...]] = field(default_factory=dict)  # by stage
    left_out: dict[tuple[str, int], str] = field(default_factory=dict)  # reasons by site and stage
    remarks: dict[str, tuple[str, ...]] = field(default_factory=dict)  # with the sites concerned
    borrowers: dict[Key, tuple[str, ...]] = field(default_factory=dict)
    solutions: dict[tuple[int, str], Solution] = field(default_factory=dict)
    diagnostics: dict[str, tuple[dict[str, Any], ...]] = field(default_factory=dict)


@dataclass
class Run:
    job: Job
    channel: Channel
    findings: Findings = field(default_factory=Findings)
    estimates: dict[str, Thetas] = field(default_factory=dict)
    spare_rounds: int | None = None  # left after the least that every later step needs

    @property
    def study(self) -> Study:
        return self.job.study

    @property
    def board(self) -> Board:
        return self.channel.board

    @property
    def sources(self) -> list[str]:
        """The sites that serve at some stage."""
        return sorted({site for sites in self.findings.serving.values() for site in sites})

    def is_pooled(self, stage: int) -> bool:
        return self.study.pooled[stage] and len(self.findings.serving[stage]) > 1

    def ask(self, requests: Mapping[str, Request]) -> dict[str, Any]:
        """One round, keeping whatever the sites remark."""
        replies = self.channel.ask(requests)
        for site, reply in replies.items():
            for note in reply.notes:
                self.remark(note, site)
        return replies

    def broadcast(self, request: Request, sites: Iterable[str]) -> dict[str, Any]:
        return self.ask(dict.fromkeys(sites, request))

    def remark(self, text: str, site: str | None = None) -> None:
        """Add a warning: a whole sentence, or with a site a clause about that site."""
        sites = self.findings.remarks.setdefault(text, ())
        if site is not None and site not in sites:
            self.findings.remarks[text] = (*sites, site)

    def diagnose(self, table: str, **row: Any) -> None:
        self.findings.diagnostics[table] = (*self.findings.diagnostics.get(table, ()), row)

    def family(self, number: int) -> str:
        """The estimators that a recipe's models serve, for display."""
        return ", ".join(self.board.setup.recipes[number].estimators)


def role(stage: int, stages: int) -> str:
    """What the sources of a stage supply."""
    if stage == stages - 1:
        return "outcome"
    return "later_mediator" if stage else "mediator"


def naming(sites: Sequence[str]) -> str:
    """The subject of a warning that holds for each of some sites."""
    return f"{'Site' if len(sites) == 1 else 'Each of'} {', '.join(sites)}"

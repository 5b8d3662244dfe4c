"""Running a protocol's phases, with a checkpoint after each from which another run can go on."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from fedsim.kernel.codec import declare, decode, encode
from fedsim.kernel.coordinator.budget import Budget
from fedsim.kernel.coordinator.channel import Post, Tally
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.spending import Spending
from fedsim.storage.atomic import write_atomically

P = ParamSpec("P")
T = TypeVar("T")

CHECKPOINT = "checkpoint"
CHECKPOINT_FORMAT = 10
"""Part of a run's fingerprint, so a checkpoint of another format is set aside and not read."""

_DIGEST_BYTES = 32  # with which the file starts

Running = Generator[str, None, T]
"""Yields the name of each phase as it starts, and returns what was found."""


def finish(running: Running[T], progress: Callable[[str], None] | None = None) -> T:
    """Follow a protocol to its end, telling `progress` of each phase."""
    with closing(running):
        while True:
            try:
                phase = next(running)
            except StopIteration as end:
                return end.value
            if progress:
                progress(phase)


@declare
@dataclass
class Setbacks:
    """What earlier attempts at an analysis have shown.

    `lost` has the sites that are gone for good, each with the phase in which it went. `thin` has
    those with too few patients to take part, each with the reason. Those in `without_subgroups`
    may have enough for the whole analysis, but not for its parts. `partners` has, for each site
    with a small cell, the sites that must leave with it.
    """

    lost: dict[str, str] = field(default_factory=dict)
    thin: dict[str, str] = field(default_factory=dict)
    without_subgroups: dict[str, str] = field(default_factory=dict)
    partners: dict[str, list[str]] = field(default_factory=dict)

    def leaving_partners(self) -> set[str]:
        """Return the partners of all the sites that are lost or thin."""
        return {x for site in (*self.lost, *self.thin) for x in self.partners.get(site, ())}


@declare
@dataclass(frozen=True)
class Checkpoint:
    format: int
    findings: dict[str, Any]
    setbacks: Setbacks
    posts: tuple[Post, ...]
    tally: Tally
    budget: Budget
    warnings: dict[str, tuple[str, ...]]
    cautions: dict[str, tuple[str, ...]]
    risks: dict[str, tuple[str, ...]]
    spending: Spending
    to_note: dict[str, Any]
    ledger_entries: int
    ledger_head: str


class Phases:
    """A phase that `folder`'s checkpoint has done is not run again: its finding is returned.

    With `as_one`, the ledger files every phase under the one that the federation is in already.
    """

    def __init__(
        self, federation: Federation, folder: Path | None = None, as_one: bool = False
    ) -> None:
        self.federation = federation
        self._as_one = as_one
        self.setbacks = Setbacks()
        self._findings: dict[str, Any] = {}
        self._path = folder / CHECKPOINT if folder else None
        self._unsaved = False
        if self._path and self._path.exists():
            self._restore(self._path.read_bytes())

    def run(
        self,
        name: str,
        phase: Callable[Concatenate[Federation, P], T],
        *needs: P.args,
        **named: P.kwargs,
    ) -> Running[T]:
        """The checkpoint is written as the next phase starts, so the last needs none."""
        if name not in self._findings:
            self._save()
            if not self._as_one:
                self.federation.channel.phase = name
            yield name
            self._findings[name] = phase(self.federation, *needs, **named)
            self._unsaved = True
        return self._findings[name]

    def start_again(self) -> None:
        """Go back to the first phase, with new keys."""
        self._findings = {}
        self._unsaved = True
        self.federation.begin()

    def _save(self) -> None:
        if self._path and self._unsaved:
            federation = self.federation
            channel = self.federation.channel
            channel.ledger.flush()
            checkpoint = Checkpoint(
                format=CHECKPOINT_FORMAT,
                findings=self._findings,
                setbacks=self.setbacks,
                posts=tuple(channel.posts),
                tally=channel.tally,
                budget=federation.budget,
                warnings=federation.warnings,
                cautions=federation.cautions,
                risks=federation.risks,
                spending=federation.spending,
                to_note=channel.to_note,
                ledger_entries=channel.ledger.messages,
                ledger_head=channel.ledger.head,
            )
            content = encode(checkpoint)
            write_atomically(self._path, sha256(content).digest() + content)
        self._unsaved = False

    def _restore(self, stored: bytes) -> None:
        federation = self.federation
        channel = self.federation.channel
        digest = stored[:_DIGEST_BYTES]
        content = stored[_DIGEST_BYTES:]
        if sha256(content).digest() != digest:
            federation.warn(
                "The checkpoint of an earlier attempt was damaged, so the analysis started again."
            )
            return
        checkpoint: Checkpoint = decode(content)
        if not channel.ledger.passed_through(checkpoint.ledger_entries, checkpoint.ledger_head):
            channel.to_note["missing"] = checkpoint.ledger_entries
            federation.warn(
                f"The ledger of an earlier attempt, with {checkpoint.ledger_entries} messages, was "
                "lost or changed, so the analysis started again. The audit reports the gap."
            )
            return
        self._findings = checkpoint.findings
        self.setbacks = checkpoint.setbacks
        federation.begin(checkpoint.posts)
        channel.tally = checkpoint.tally
        federation.risks = checkpoint.risks
        channel.to_note = {key: list(items) for key, items in checkpoint.to_note.items()}
        federation.budget = checkpoint.budget
        federation.warnings = checkpoint.warnings
        federation.cautions = checkpoint.cautions
        federation.spending = checkpoint.spending

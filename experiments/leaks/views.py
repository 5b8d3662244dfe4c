"""What each party to a run received, decoded as far as that party is able to."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estimators.arrays import FloatArray
from fedsim.kernel.codec import decode
from fedsim.kernel.coordinator.phases import finish
from fedsim.kernel.ledger import Ledger, LedgerEntry
from fedsim.kernel.messages import MASKED, READABLE, Charge, Part, Reply
from fedsim.kernel.steps import Output
from fedsim.kernel.supplies import SharedState
from fedsim.privacy.masking import unmask
from fedsim.privacy.sealing import Sealed
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, RegressionKey
from fedsim.protocols.oneshot.steps import SummarizeTarget
from fedsim.run.conduct import Conclusion, conduct
from fedsim.run.deployment import Deployment
from fedsim.transports.local import LocalTransport

T = TypeVar("T")

COORDINATOR = "coordinator"
PEER = "peer site"
PUBLIC = "reader of results"


class ReadTotal(NamedTuple):
    """An array that the coordinator can read, and the sites that it is summed over."""

    sites: tuple[str, ...]
    values: FloatArray


@dataclass
class Round:
    """One round's requests, and the parts of its replies by output, key and site."""

    requests: dict[str, Any] = field(default_factory=dict)
    parts: dict[tuple[str, Hashable], dict[str, Part]] = field(default_factory=dict)
    charges: dict[str, tuple[Charge, ...]] = field(default_factory=dict)

    def step(self, kind: type[T], site: str) -> T | None:
        """The step of some kind that a site was asked for, alone or among others."""
        request = self.requests.get(site)
        steps = request if isinstance(request, tuple) else (request,)
        return next((step for step in steps if isinstance(step, kind)), None)

    def keys(self, output: Output[Any]) -> list[Any]:
        return [key for name, key in self.parts if name == output.name]

    def readable(self, output: Output[Any], key: Hashable = None) -> dict[str, Any]:
        """The values that came in the clear, by site."""
        parts = self.parts.get((output.name, key), {})
        return {site: part.value for site, part in parts.items() if part.protection == READABLE}

    def total(self, output: Output[Any], key: Hashable = None) -> ReadTotal | None:
        """None if a site's masked part is missing, as when it has refused a bootstrap draw."""
        parts = self.parts.get((output.name, key))
        if not parts:
            return None
        values = [part.value for part in parts.values()]
        masked = next(iter(parts.values())).protection == MASKED
        if masked and len(values) < values[0].sites:
            return None
        return ReadTotal(tuple(parts), unmask(values) if masked else np.sum(values, axis=0))

    def finest(self, output: Output[Any], key: Hashable = None) -> list[ReadTotal]:
        """Each site's own value if that can be read, and otherwise their total."""
        own = [ReadTotal((site,), value) for site, value in self.readable(output, key).items()]
        return own or list(filter(None, [self.total(output, key)]))


@dataclass
class View:
    """A party's knowledge of one session. Only the coordinator sees `rounds` and `draws`."""

    facts: SharedState = field(default_factory=SharedState)
    rounds: dict[int, Round] = field(default_factory=dict)
    draws: dict[int, "View"] = field(default_factory=dict)

    def rounds_of(self, step: type) -> Iterator[Round]:
        for each in self.rounds.values():
            if any(each.step(step, site) for site in each.requests):
                yield each


class Wiretap(Ledger):
    """Builds the coordinator's view. Of a draw it keeps one round, which is linear in the rows."""

    keeps_payloads = True

    def __init__(self) -> None:
        super().__init__()
        self.view = View()
        self.attempts: list[View] = []  # one for each start of the analysis; the last is `view`
        self.session = ""
        self.envelopes: dict[str, list[bytes]] = {}  # of the main session, by site

    def record(self, entry: LedgerEntry, payload: bytes | None) -> None:
        super().record(entry, payload)
        if not payload or entry["status"] != "delivered":
            return
        view = self.view
        number = entry["round"]
        in_draw = "draw" in entry
        if in_draw:
            view = view.draws.setdefault(entry["draw"], View())
            linear = entry.get("answers", entry["kind"]) in (
                FitJointly.__name__,
                SummarizeTarget.__name__,
            )
            if not linear or view.rounds.keys() - {number}:
                return
        message = decode(payload)
        if entry["sender"] == COORDINATOR:
            if not in_draw and message.session != self.session:
                view = self.view = View()
                self.attempts.append(view)
                self.session = message.session
                self.envelopes = {}
            if not in_draw:
                self.envelopes.setdefault(entry["receiver"], []).append(payload)
            view.rounds.setdefault(number, Round()).requests[entry["receiver"]] = message.request
            for key, value in map(decode, message.posts):
                if (not in_draw or isinstance(key, RegressionKey)) and not isinstance(
                    fact := decode(value), Sealed
                ):
                    view.facts[key] = fact
        elif isinstance(message, Reply):
            view.rounds[number].charges[entry["sender"]] = message.charges
            for part in message.parts:
                view.rounds[number].parts.setdefault((part.output, part.key), {})[
                    entry["sender"]
                ] = part


class TappedRun(NamedTuple):
    conclusion: Conclusion
    coordinator: View
    sites: dict[str, View]


def run_tapped(
    deployment: Deployment,
    meanwhile: Callable[[Wiretap], None] | None = None,
    tap: Wiretap | None = None,
    transport: LocalTransport | None = None,
) -> TappedRun:
    """Run an analysis in this process, and keep what everyone received. `meanwhile` is called as
    the last phase starts."""
    transport = transport or LocalTransport(deployment.makers())
    tap = tap or Wiretap()
    states: dict[str, SharedState] = {}

    def keep_states(phase: str = "") -> None:
        """A site forgets a session when bootstrap draws crowd it out."""
        if meanwhile and phase == "variance":
            meanwhile(tap)
        for name, site in transport.sites.items():
            with suppress(KeyError):
                states[name] = site.shared_state(tap.session)

    conclusion = finish(conduct(deployment.job, transport, tap), keep_states)
    keep_states()
    return TappedRun(conclusion, tap.view, {name: View(state) for name, state in states.items()})

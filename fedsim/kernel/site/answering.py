"""A site: it keeps up with the shared state, and answers declared steps through its gate."""

import io
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Protocol

from fedsim.disclosure.outcomes import SiteOutcomes
from fedsim.errors import OF_THE_MACHINE, DisclosureError, InputError, KeysLostError, TooFewError
from fedsim.kernel.codec import PostReader, decode, encode
from fedsim.kernel.layers import SiteLayer, Summand
from fedsim.kernel.messages import Envelope, Farewell, Refusal, RelayKey, Reply
from fedsim.kernel.plugins import MISHAPS, PluginAtSite, PluginRequest, PluginRows
from fedsim.kernel.policy import Policy, PolicyFile, Subsets, refuse_unless, strictest
from fedsim.kernel.privacy_terms import PrivacyTerms, PrivateRequest
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.site.gate import Gate, shape_as_sent
from fedsim.kernel.site.oversight import Oversight
from fedsim.kernel.steps import Sending, Step, Steps, Summed, outputs_of
from fedsim.kernel.supplies import SharedState, SiteName, Supplies
from fedsim.usercode.modules import OWN_PACKAGES

OPEN_SESSIONS = 8
"""How many analyses a site keeps up with at once. An older one must catch up again."""

_PACKAGE = re.compile(r"[A-Za-z_][\w.]{0,60}")
_SHIPPED = "<dynamic-code>"  # what cloudpickle calls the file of code that it sent by value


class NoisyGate(Protocol):
    """What takes the place of `Gate` in a differentially private run."""

    def reply(
        self,
        request: PrivateRequest,
        context: Any,
        declared: Declarations,
        sending: Callable[[], Sending],
    ) -> Reply: ...


@dataclass(frozen=True)
class Equipment:
    """What a site is made with."""

    given: Mapping[type, Any]  # what providers may ask for, such as a way to load the rows
    policy_file: Callable[[], PolicyFile] = PolicyFile
    emulated_policy: Policy = field(default_factory=Policy)  # a study's stand-in for such a file
    make_layer: Callable[..., SiteLayer] = SiteLayer  # it is supplied like a step
    input_errors: tuple[type[Exception], ...] = ()  # further errors whose text is safe to send
    thin_errors: tuple[type[Exception], ...] = ()  # likewise, for want of patients
    digest_rows: Callable[..., bytes] | None = None  # it is supplied like a step
    count_outcomes: Callable[..., SiteOutcomes | None] | None = None  # likewise
    read_post: PostReader = field(default_factory=PostReader)
    end_run: Callable[[bytes], None] = lambda run: None
    oversight: Oversight = field(default_factory=Oversight)
    make_private_gate: Callable[[str, PrivacyTerms, Policy], NoisyGate] | None = None


class Site:
    def __init__(self, name: str, equipment: Equipment) -> None:
        self._name = name
        self._equipment = equipment
        self._sessions: dict[str, _Session] = {}

    def shared_state(self, session: str) -> SharedState:
        """All that the site has been told in a session, as it reads it. No request reaches this."""
        return self._sessions[session].state

    def answer(self, envelope: bytes) -> bytes:
        """Reply. Nothing is raised, printed or logged, since any of that may quote rows."""
        streams = (sys.stdout, sys.stderr)
        level = logging.root.manager.disable
        sys.stdout = sys.stderr = io.StringIO()
        is_logging = level < logging.CRITICAL  # to change that goes through every logger
        if is_logging:
            logging.disable()
        try:
            with warnings.catch_warnings(record=True):
                message = decode(envelope)
                if isinstance(message, Farewell):
                    self._equipment.end_run(message.run)
                    return b""
                return encode(self._reply(message))
        except Exception as error:
            return encode(self._refusal(error))
        finally:
            sys.stdout, sys.stderr = streams
            if is_logging:
                logging.disable(level)

    def _reply(self, envelope: Envelope) -> Reply | Refusal:
        session = self._open(envelope.session)
        if session.posts < envelope.first_post:
            return Refusal("stale", "it has restarted, and must catch up")
        session.catch_up(envelope.posts[session.posts - envelope.first_post :])
        return session.run(envelope)

    def _open(self, name: str) -> "_Session":
        session = self._sessions.pop(name, None)
        self._sessions[name] = session or _Session(self._name, self._equipment)
        if len(self._sessions) > OPEN_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return self._sessions[name]

    def _refusal(self, error: Exception) -> Refusal:
        """Only the project's own errors may speak. Of any other, the type and the place leave."""
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__package__")).partition(".")[0] in OWN_PACKAGES:
            if isinstance(error, (TooFewError, *self._equipment.thin_errors)):
                return Refusal("thin", str(error))
            if isinstance(error, DisclosureError):
                return Refusal("disclosure", str(error))
            if isinstance(error, KeysLostError):
                return Refusal("keys", str(error))
            if isinstance(error, (InputError, *self._equipment.input_errors)):
                return Refusal("input", str(error))
        if isinstance(error, ModuleNotFoundError) and _PACKAGE.fullmatch(error.name or ""):
            return Refusal("machine", f"its machine has no module '{error.name}'. Install it.")
        return Refusal(
            "machine" if isinstance(error, OF_THE_MACHINE) else "failure",
            f"it raised {type(error).__name__} at {_place(error)}. The error's text stays at the "
            "site, since it may quote patients' values.",
        )


def _place(error: Exception) -> str:
    """The file and line of an error: the last within a user's shipped code, if it ran any."""
    frames = list(traceback.walk_tb(error.__traceback__))
    shipped = [(frame, line) for frame, line in frames if frame.f_code.co_filename == _SHIPPED]
    *_, (frame, line) = shipped or frames
    return f"{Path(frame.f_globals.get('__file__') or frame.f_code.co_name).name}:{line}"


def _require_declared(steps: tuple[Any, ...], asked: Any, terms: PrivacyTerms | None) -> None:
    """Built-in steps may share a round. A plug-in's has its own, and so has a private one."""
    is_private = isinstance(asked, PrivateRequest)
    kinds = Step | PluginRequest if len(steps) == 1 else Step
    known = bool(steps) and all(isinstance(step, kinds) for step in steps)
    if not known or is_private != (terms is not None) or (is_private and len(steps) > 1):
        raise DisclosureError("it answers declared requests only.")


class _Session:
    """A site's view of one analysis."""

    def __init__(self, site: str, equipment: Equipment) -> None:
        self.state = SharedState()
        self.posts = 0
        self._site = site
        self._equipment = equipment
        self._public = Supplies(self.state, {SiteName: site}, public=True)
        self._last_steps: list[type] = []
        self._counted: tuple[int, SiteOutcomes | None] = (0, None)  # after so many posts

    def catch_up(self, posts: Sequence[bytes]) -> None:
        """The layer depends on the first posts, so all are read before it is shown any."""
        read = self._equipment.read_post
        arrived = [(key, read(value)) for key, value in map(read, posts)]
        self.state.update(arrived)
        for key, value in arrived:
            opened = self._layer.receive(key, value)
            self.state[key] = self._equipment.oversight.admit_post(key, opened, self.state)
        self.posts += len(arrived)

    def run(self, envelope: Envelope) -> Reply:
        asked = envelope.request
        steps = envelope.steps
        terms = self.state.get(PrivacyTerms.__name__)
        _require_declared(steps, asked, terms)
        self._equipment.oversight.admit_request(envelope, steps, self.state)
        self._require_allowed(envelope.round, terms)
        if not self._last_steps and self._equipment.digest_rows and terms is None:
            self._layer.require_same_rows(self._supplies.call(self._equipment.digest_rows))
        if list(map(type, steps)) != self._last_steps:
            self._supplies.drop_transient()
            self._last_steps = list(map(type, steps))
        declared, sending = self._prepare(steps, private=terms is not None)
        if terms is None:
            gate = Gate(self._policy, declared, self._outcomes, envelope.asked)
            reply = gate.reply(sending())
        else:
            relayed = [value for key, value in self.state.items() if isinstance(key, RelayKey)]
            reply = self._private_gate.reply(asked, relayed, declared, sending)
        self._equipment.oversight.see_reply(reply, declared.outputs)
        summands = partial(self._summands, declared, envelope.asked, reply)
        return self._layer.send(reply, f"{envelope.session} {envelope.round}", summands)

    def _outcomes(self) -> SiteOutcomes | None:
        """Return the site's patients by outcome, which change only with what it is told."""
        count = self._equipment.count_outcomes
        if count is not None and self._counted[0] != self.posts:
            self._counted = self.posts, self._supplies.call(count)
        return self._counted[1]

    def _require_allowed(self, round_number: int, terms: PrivacyTerms | None) -> None:
        self._policy.require_privacy(*(terms.epsilon, terms.delta) if terms else ())
        self._policy.require_within("max_rounds", round_number, "rounds in an analysis")
        if Subsets.__name__ in self.state:
            self._policy.require_subsets()

    def _prepare(
        self, steps: tuple[Any, ...], private: bool
    ) -> tuple[Declarations, Callable[[], Sending]]:
        """What a round's steps declare, and what runs them."""
        first = steps[0]
        if isinstance(first, Step):
            declared = Declarations([(step, outputs_of(step)) for step in steps], self._public)
            return declared, partial(self._run_steps, steps)
        plugin = PluginAtSite(first, self.state, self._policy)
        outputs = plugin.outputs | ({MISHAPS.name: MISHAPS} if private else {})
        contribute = plugin.row_by_row if private else plugin.contributions
        declared = Declarations([(first, outputs)], self._public)
        return declared, lambda: contribute(self._supplies.get(PluginRows))

    def _run_steps(self, steps: Steps) -> Sending:
        for step in steps:
            yield from self._supplies.call(type(step).at_site, step)

    def _summands(
        self, declared: Declarations, asked: tuple[str, ...], reply: Reply
    ) -> list[Summand]:
        """The parts of sums that this site is one of the sites for. It may give no others."""
        found = []
        given = {(part.output, part.key) for part in reply.parts}
        for output in declared.outputs.values():
            if not isinstance(output, Summed):
                continue
            for key, shape in declared.parts(output).items():
                among = declared.among(output, key, asked)
                if self._site in among:
                    sent = shape_as_sent(output, shape)
                    found.append(Summand(output.name, key, sent, among, output.bounded))
                else:
                    refuse_unless((output.name, key) not in given, "a part of other sites' sum")
        return found

    @cached_property
    def _policy_file(self) -> PolicyFile:
        return self._equipment.policy_file()

    @cached_property
    def _policy(self) -> Policy:
        emulated = self._equipment.emulated_policy
        study = self.state[Policy.__name__]
        return strictest(self._policy_file, emulated, study)

    @cached_property
    def _supplies(self) -> Supplies:
        own = {SiteName: self._site, Policy: self._policy, PolicyFile: self._policy_file}
        own[PostReader] = self._equipment.read_post
        return Supplies(self.state, {**self._equipment.given, **own})

    @cached_property
    def _private_gate(self) -> NoisyGate:
        make = self._equipment.make_private_gate
        if make is None:
            raise DisclosureError("it is not equipped for differential privacy.")
        return make(self._site, self.state[PrivacyTerms.__name__], self._policy)

    @cached_property
    def _layer(self) -> SiteLayer:
        return self._supplies.call(self._equipment.make_layer)

"""The kernel's site, as a hospital runs it for one run: screened, and restored from its record."""

from collections.abc import Callable, Mapping
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

from fedsim.errors import DisclosureError
from fedsim.exchange.identities import PrivateKeys
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.entries import Request, describe_reply, new_entry
from fedsim.kernel.ledger import COORDINATOR, DAMAGE, LedgerEntry
from fedsim.kernel.messages import Envelope, Refusal, Reply
from fedsim.kernel.plugins import PluginRequest
from fedsim.kernel.site.answering import Site
from fedsim.kernel.steps import Output
from fedsim.node.local_study import LocalStudy
from fedsim.node.review import details_of, grouped, summary_of
from fedsim.node.runs import RunRecord
from fedsim.node.screen import Screen
from fedsim.privacy.safe import Credentials, Safe
from fedsim.run.assembly import make_site
from fedsim.transports.workers import one_thread

_PHASE = "exchange"  # a site is not told the coordinator's phases


class Response(NamedTuple):
    """`payload` is the message. `summary` and `details` give it as it was before any mask."""

    payload: bytes
    entry: LedgerEntry
    refusal: Refusal | None
    summary: str
    details: Callable[[], str]


class Responder:
    def __init__(self, study: LocalStudy, run: str, record: RunRecord, keys: PrivateKeys) -> None:
        self.study = study
        self._record = record
        self._screen = Screen(study, run)
        self._secret = keys.noise_secret
        pins = {site: each.identity for site, each in study.proposal.sites.items()}
        self._safe = Safe(
            study.site, credentials=Credentials(keys.secret, pins), folder=record.keys_folder
        )
        self._site = self._fresh_site()

    def entry_of(self, payload: bytes, is_first: bool) -> LedgerEntry:
        """Of a request. The first of a run declares any privacy budget."""
        envelope = _envelope(payload)
        name = _name_of(envelope)
        entry = new_entry(envelope.round, _PHASE, COORDINATOR, self.study.site, name, payload)
        privacy = self.study.job.study.privacy
        if is_first and privacy.epsilon:
            entry["privacy"] = [privacy.epsilon, privacy.delta, False]
        return entry | {"digest": sha256(payload).hexdigest()}

    def respond(self, payload: bytes) -> Response:
        envelope = self._record.with_earlier_posts(_envelope(payload))
        with one_thread():
            answer = self._site.answer(encode(envelope))
        reply = decode(answer)
        if isinstance(reply, Refusal):
            self._site = self._fresh_site()  # it may hold what it was right to refuse
            return self.refuse(payload, reply)
        self._record.keep_posts(envelope)
        assert self._screen.seen is not None
        before, outputs = self._screen.seen
        groups = grouped(before, outputs, reply)
        entry = self._reply_entry(envelope, outputs, reply, answer)
        return Response(
            answer, entry, None, summary_of(groups, before), partial(details_of, groups)
        )

    def refuse(self, payload: bytes, refusal: Refusal) -> Response:
        answer = encode(refusal)
        entry = self._reply_entry(_envelope(payload), {}, refusal, answer)
        return Response(answer, entry, refusal, f"- A refusal: {refusal.message}", str)

    def _reply_entry(
        self,
        envelope: Envelope,
        outputs: Mapping[str, Output[Any]],
        reply: Reply | Refusal,
        answer: bytes,
    ) -> LedgerEntry:
        request = Request(
            _name_of(envelope), None, outputs, isinstance(envelope.steps[0], PluginRequest)
        )
        entry = new_entry(
            envelope.round, _PHASE, self.study.site, COORDINATOR, type(reply).__name__, answer
        )
        return entry | describe_reply(request, reply) | {"digest": sha256(answer).hexdigest()}

    def _fresh_site(self) -> Site:
        study = self.study
        return make_site(
            study.site,
            study.loader,
            study.policy,
            oversight=self._screen,
            safe=self._safe,
            secret=self._secret,
        )


def _envelope(payload: bytes) -> Envelope:
    try:
        envelope = decode(payload)
        is_sound = isinstance(envelope, Envelope) and isinstance(envelope.posts, tuple)
        is_sound = (
            is_sound
            and type(envelope.round) is type(envelope.first_post) is int
            and bool(_name_of(envelope))
        )
    except (*DAMAGE, AssertionError):
        is_sound = False
    if not is_sound:
        raise DisclosureError("the analyst signed something that is no request.")
    return envelope


def _name_of(envelope: Envelope) -> str:
    names = (
        x.step.name if isinstance(x, PluginRequest) else type(x).__name__ for x in envelope.steps
    )
    return "+".join(dict.fromkeys(names))

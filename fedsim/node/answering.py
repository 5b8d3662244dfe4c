"""A site's turn at the exchange: it checks what has come, answers, and mends what it has sent."""

from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import groupby
from pathlib import Path

from fedsim.auditing.site_ledger import SiteLedger
from fedsim.errors import DisclosureError, FedsimError
from fedsim.exchange.folder import ExchangeFolder
from fedsim.exchange.parcels import Address, BadFileError, FileName, Parcel, pack, slug, unpack
from fedsim.formatting import size
from fedsim.kernel.ledger import LedgerEntry
from fedsim.kernel.messages import Refusal
from fedsim.node.allowance import rounds_of
from fedsim.node.approvals import Approval, Approvals
from fedsim.node.home import SiteHome
from fedsim.node.local_study import LocalStudy
from fedsim.node.responder import Responder, Response
from fedsim.node.runs import KeptAnswer, RunRecord
from fedsim.protocols.job import Job
from fedsim.storage.atomic import write_atomically

Reviewer = Callable[[str, Path], bool]
"""Is shown a reply's summary and the file with all of it, and says whether to release it."""

_PART_OF_A_RUN = ("thin", "stale", "keys")  # refusals that the coordinator goes on from
_DATA_CHANGED = "its data have changed since the run began"


class HeldBackError(DisclosureError):
    """The site does not answer for now, and tells the analyst why."""


@dataclass
class Turn:
    """What happened, in sentences."""

    done: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    held: list[str] = field(default_factory=list)
    is_over: bool = False  # a run has ended, and no other is open


@dataclass(frozen=True, eq=False)
class _OpenRun:
    approval: Approval
    name: str
    record: RunRecord

    def address(self, site: str, number: int) -> Address:
        return Address(self.approval.proposal.digest, self.name, number, site, "to")


class Node:
    """With a `reviewer`, each reply waits until a person has released it."""

    def __init__(self, home: SiteHome, folder: ExchangeFolder, reviewer: Reviewer | None) -> None:
        self._home = home
        self._folder = folder
        self._reviewer = reviewer
        self._ledger = SiteLedger(home.path, home.keys)
        self._responders: dict[tuple[str, str], Responder] = {}
        self._notices: dict[tuple[Address, str], bytes] = {}

    def take_turn(self) -> Turn:
        turn = Turn()
        parsed = filter(None, map(FileName.parse, self._folder.names()))
        own = sorted(x for x in parsed if (x.direction, x.slug) == ("to", slug(self._home.name)))
        is_open = False
        for (proposal, name), files in groupby(own, key=lambda x: (x.proposal, x.run)):
            approval = Approvals(self._home).find(proposal)
            record = RunRecord.of(self._home, proposal, name)
            if approval is None:
                turn.refused.append(
                    f"Refused {list(files)[-1]}: its proposal is not approved here."
                )
            elif not record.has_ended:
                self._attend(_OpenRun(approval, name, record), [x.number for x in files], turn)
                is_open |= record.last_answer() is not None
        turn.is_over &= not is_open
        return turn

    def _attend(self, run: _OpenRun, numbers: list[int], turn: Turn) -> None:
        """Only the latest sound parcel matters, since the coordinator has moved on from others."""
        last = run.record.last_answer()
        answered = last.number if last else 0
        for number in reversed([each for each in numbers if each > answered]):
            address = run.address(self._home.name, number)
            try:
                with self._folder.reading(address.name) as (file, length):
                    parcel = unpack(
                        file, length, address, run.approval.proposal.analyst, self._home.keys
                    )
            except BadFileError as error:
                turn.refused.append(
                    f"{error} The analyst's program writes it again, if it is theirs."
                )
                continue
            if parcel.kind == "end":
                run.record.end()
                turn.done.append("The analyst has ended the run, and its keys are destroyed.")
                turn.is_over = True
                return
            last = self._answer(run, address, parcel, turn)
            break
        if last:
            self._send(run, last, turn)

    def _answer(
        self, run: _OpenRun, address: Address, parcel: Parcel, turn: Turn
    ) -> KeptAnswer | None:
        request = sha256(parcel.body).digest()
        try:
            response = self._respond(run, address, parcel.body)
        except FedsimError as error:
            turn.refused.append(f"Exchange {address.number} is not answered: {error}")
            told = (
                str(error)
                if isinstance(error, HeldBackError)
                else "its steward must mend something first."
            )
            self._give_notice(run, address.of_reply, Parcel("notice", request, told.encode()))
            return None
        refusal = response.refusal
        if refusal and refusal.cause not in _PART_OF_A_RUN:
            turn.refused.append(f"Refused {address.name}: {refusal.message}")
        if self._reviewer:
            text = f"{response.summary}\n\n{response.details()}\n"
            write_atomically(run.record.review_file(address.number), text, private=True)
        analyst = run.approval.proposal.analyst
        sealed = pack(
            address.of_reply, Parcel("reply", request, response.payload), self._home.keys, analyst
        )
        entry = response.entry | self._labels(run, address)
        answer = KeptAnswer(address.number, sealed, entry, response.summary, self._reviewer is None)
        run.record.keep_answer(answer)
        return answer

    def _respond(self, run: _OpenRun, address: Address, payload: bytes) -> Response:
        approval = run.approval
        if approval.withdrawn:
            raise HeldBackError("its steward has withdrawn approval.")
        if (approval.id, run.name) not in self._responders:
            study = LocalStudy.of(SiteHome(self._home.path), approval.proposal, approval.plugins)
            if study.preset_refusal:
                raise HeldBackError(study.preset_refusal)
            self._responders = {
                (approval.id, run.name): Responder(study, run.name, run.record, self._home.keys)
            }
        responder = self._responders[approval.id, run.name]
        self._require_within_approval(run, responder.study.job)
        data = responder.study.data_digest()
        first_approval, first_data = run.record.begun_with(approval.id, data)
        if data != first_data and approval.id == first_approval:
            raise HeldBackError(
                f"{_DATA_CHANGED}. Its steward can restore them; or approve again, which ends this "
                "run so that another can begin."
            )
        is_first = run.record.last_answer() is None
        self._ledger.record_once(responder.entry_of(payload, is_first) | self._labels(run, address))
        if data != first_data:
            return responder.refuse(payload, Refusal("input", f"{_DATA_CHANGED}. Begin a new run."))
        response = responder.respond(payload)
        if response.refusal and response.refusal.cause == "machine":
            raise HeldBackError(response.refusal.message)
        return response

    def _require_within_approval(self, run: _OpenRun, job: Job) -> None:
        """By the site's own count, whatever the requests say."""
        replies = self._ledger.replies_under(run.approval.id)
        if len(replies) >= rounds_of(job).most:
            raise HeldBackError(
                f"it has answered the {len(replies)} rounds that its steward approved."
            )
        if job.study.privacy.epsilon and any(
            x["run"] != run.name and "release" in x for x in replies
        ):
            raise HeldBackError(
                "another run has spent the privacy budget that its steward approved."
            )

    def _labels(self, run: _OpenRun, address: Address) -> LedgerEntry:
        return {
            "proposal": address.proposal,
            "approval": run.approval.id,
            "run": run.name,
            "exchange": address.number,
        }

    def _give_notice(self, run: _OpenRun, address: Address, notice: Parcel) -> None:
        key = address, notice.body.decode()
        if key not in self._notices:
            self._notices[key] = pack(
                address, notice, self._home.keys, run.approval.proposal.analyst
            )
        self._folder.ensure(address.name, self._notices[key])

    def _send(self, run: _OpenRun, answer: KeptAnswer, turn: Turn) -> None:
        """It is in the ledger before it leaves. It is written again if its file is damaged."""
        if run.approval.withdrawn:
            return
        if not answer.is_released:
            review = run.record.review_file(answer.number)
            if not (self._reviewer and self._reviewer(answer.summary, review)):
                turn.held.append(
                    f"The reply to exchange {answer.number} waits for review: {review}"
                )
                return
            run.record.keep_answer(answer._replace(is_released=True))
        self._ledger.record_once(answer.entry)
        name = run.address(self._home.name, answer.number).of_reply.name
        if self._folder.ensure(name, answer.parcel):
            turn.done.append(f"Wrote {name} ({size(len(answer.parcel))}).")


def release_held(home: SiteHome, reviewer: Reviewer) -> int:
    """Release replies that wait for review, for the next turn to send. Gives how many."""
    released = 0
    for record in RunRecord.all_in(home):
        answer = record.last_answer()
        if (
            answer
            and not answer.is_released
            and reviewer(answer.summary, record.review_file(answer.number))
        ):
            record.keep_answer(answer._replace(is_released=True))
            released += 1
    return released

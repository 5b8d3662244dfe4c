"""What a ledger says of one message, whether the coordinator keeps it or a site does."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fedsim.kernel.coordinator.spending import ledger_record
from fedsim.kernel.ledger import LedgerEntry
from fedsim.kernel.messages import READABLE, RELAYED, Refusal, Reply
from fedsim.kernel.steps import Output


class Request(NamedTuple):
    """A step as it travels, with what the ledger needs of its declaration."""

    name: str
    message: Any
    outputs: Mapping[str, Output[Any]]
    plugin: bool = False


def new_entry(
    number: int, phase: str, sender: str, receiver: str, kind: str, payload: bytes
) -> LedgerEntry:
    return {
        "round": number,
        "phase": phase,
        "sender": sender,
        "receiver": receiver,
        "kind": kind,
        "bytes": len(payload),
        "status": "delivered",
    }


def describe_reply(request: Request, reply: Reply | Refusal) -> LedgerEntry:
    """The further keys of its entry."""
    entry: LedgerEntry = {"answers": request.name}
    if request.plugin:
        entry["plugin"] = True
    if isinstance(reply, Refusal):
        return entry | {"rows": None, "opaque": False, "refused": f"{reply.cause}: {reply.message}"}
    entry.update(rows=reply.fewest, opaque=reply.opaque, contents=_contents(request, reply))
    entry |= {"summed_among": reply.summed_among} if reply.summed_among else {}
    entry |= {"risks": reply.risks} if reply.risks else {}
    if reply.charges:
        entry.update(release=reply.charges[0].release, rho=ledger_record(reply.charges))
    return entry


def _contents(request: Request, reply: Reply) -> dict[str, list[str]]:
    """The declared words of each output that a reply holds, by who can read it."""
    found: dict[str, dict[str, None]] = {}
    for part in reply.parts:
        protection = READABLE if part.protection == RELAYED else part.protection
        found.setdefault(protection, {})[request.outputs[part.output].words] = None
    return {protection: list(words) for protection, words in found.items()}

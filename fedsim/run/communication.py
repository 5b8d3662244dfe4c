"""What a run cost in rounds, messages, bytes and simulated time."""

from typing import Self

from pydantic import BaseModel

from fedsim.kernel.coordinator.channel import Channel


class PhaseCost(BaseModel):
    rounds: int
    simulated_seconds: float


class Communication(BaseModel):
    """`ledger_head` is the hash of the last entry, which ties a result to its ledger."""

    rounds: int
    messages: int
    bytes: int
    retries: int
    restarts: int
    simulated_seconds: float
    phases: dict[str, PhaseCost]
    ledger_head: str

    @classmethod
    def over(cls, channel: Channel) -> Self:
        tally = channel.tally
        phases = {
            name: PhaseCost(rounds=rounds, simulated_seconds=tally.seconds.get(name, 0.0))
            for name, rounds in tally.rounds.items()
        }
        return cls(
            rounds=channel.rounds,
            messages=channel.ledger.messages,
            bytes=channel.ledger.bytes,
            retries=tally.retries,
            restarts=tally.restarts,
            simulated_seconds=sum(tally.seconds.values()),
            phases=phases,
            ledger_head=channel.ledger.head,
        )

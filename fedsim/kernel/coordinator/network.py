"""A seeded model of each site's link. Time is simulated, so nothing here waits."""

from dataclasses import dataclass

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from fedsim.kernel.seeds import generator
from fedsim.kernel.settings import SettingsTable, Share

# Each wait is this much longer than the last, as in common clients.
_BACKOFF = 1.5


class Link(SettingsTable):
    """The settings of one site's connection. Times are simulated seconds."""

    latency: NonNegativeFloat = 0.0
    jitter: NonNegativeFloat = 0.0
    bandwidth: PositiveFloat | None = None
    drop_rate: Share = 0.0
    duplicate_rate: Share = 0.0
    straggler_rate: Share = 0.0
    straggler_delay: NonNegativeFloat = 10.0
    outages: list[tuple[NonNegativeFloat, NonNegativeFloat]] = []
    crash_round: PositiveInt | None = None
    restarts: bool = True
    timeout: PositiveFloat = 30.0


PERFECT_LINK = Link()


@dataclass(frozen=True)
class Delivery:
    """What happens to one attempt. `delay` leaves out the time that the bytes take."""

    arrives: bool = True
    duplicated: bool = False
    returns: bool = True
    delay: float = 0.0


_CLEAN = Delivery()


class Connection:
    """What one site's link does to each message."""

    def __init__(self, site: str, link: Link = PERFECT_LINK, seed: str = "") -> None:
        self._link = link
        self._site = site
        self._seed = seed
        self._perfect = link == PERFECT_LINK

    def crashes_in(self, round_number: int) -> bool:
        return round_number == self._link.crash_round

    def delivery(self, round_number: int, attempt: int, now: float) -> Delivery:
        if self._perfect:
            return _CLEAN
        link = self._link
        rng = generator(self._seed, self._site, "network", round_number, attempt)
        lost_out, lost_back, doubled, straggles = rng.random(4).tolist()
        delay = 2 * link.latency + link.jitter * float(rng.exponential(size=2).sum())
        delay += link.straggler_delay * (straggles < link.straggler_rate)
        gone = not link.restarts and round_number >= (link.crash_round or round_number + 1)
        down = gone or (self.crashes_in(round_number) and attempt == 0)
        arrives = lost_out >= link.drop_rate and not down and not self._in_outage(now)
        returns = lost_back >= link.drop_rate and not self._in_outage(now + delay)
        return Delivery(
            arrives, doubled < link.duplicate_rate, returns and delay <= link.timeout, delay
        )

    def patience(self, attempt: int) -> float:
        """How long the coordinator waits before it tries again."""
        return self._link.timeout * _BACKOFF ** min(attempt, 12)

    def transfer(self, size: int) -> float:
        return size / self._link.bandwidth if self._link.bandwidth else 0.0

    def _in_outage(self, time: float) -> bool:
        return any(start <= time < end for start, end in self._link.outages)

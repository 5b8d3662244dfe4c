"""A seeded model of each site's link. Time is simulated, so nothing here waits."""

from dataclasses import dataclass

from fedsim.seeds import generator
from fedsim.study.schema import Link, Network
from fedsim.tables.labels import site_key

_BACKOFF = 1.5


@dataclass(frozen=True)
class Fate:
    """What happens to one attempt. `delay` leaves out the time that the bytes take."""

    arrives: bool = True
    duplicated: bool = False
    returns: bool = True
    delay: float = 0.0


_CLEAN = Fate()


class Connection:
    """One site's link: the network's settings, changed by the site's own."""

    def __init__(self, network: Network, site: str, seed: str) -> None:
        settings = {name: getattr(network, name) for name in Link.model_fields}
        for name, own in network.sites.items():
            if site_key(name) == site_key(site):
                settings |= own.model_dump(exclude_unset=True)
        self._link, self._site, self._seed = Link(**settings), site, seed
        self._perfect = self._link == Link()

    def crashes_in(self, round_number: int) -> bool:
        return round_number == self._link.crash_round

    def fate(self, round_number: int, attempt: int, now: float) -> Fate:
        if self._perfect:
            return _CLEAN
        link, rng = self._link, generator(self._seed, self._site, "network", round_number, attempt)
        lost_out, lost_back, doubled, straggles = rng.random(4).tolist()
        delay = 2 * link.latency + link.jitter * float(rng.exponential(size=2).sum())
        delay += link.straggler_delay * (straggles < link.straggler_rate)
        gone = not link.restarts and round_number >= (link.crash_round or round_number + 1)
        down = gone or (self.crashes_in(round_number) and attempt == 0)
        arrives = lost_out >= link.drop_rate and not down and not self._in_outage(now)
        returns = lost_back >= link.drop_rate and not self._in_outage(now + delay)
        return Fate(
            arrives, doubled < link.duplicate_rate, returns and delay <= link.timeout, delay
        )

    def patience(self, attempt: int) -> float:
        """How long the coordinator waits before it tries again."""
        return self._link.timeout * _BACKOFF ** min(attempt, 12)

    def transfer(self, size: int) -> float:
        return size / self._link.bandwidth if self._link.bandwidth else 0.0

    def _in_outage(self, time: float) -> bool:
        return any(start <= time < end for start, end in self._link.outages)

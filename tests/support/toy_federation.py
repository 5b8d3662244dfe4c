"""A federation of the kernel alone, whose sites each hold a few numbers."""

from dataclasses import dataclass

import numpy as np

from fedsim.kernel.channel import Channel, Patience
from fedsim.kernel.federation import Federation
from fedsim.kernel.ledger import BufferedLedger
from fedsim.kernel.network import PERFECT_LINK, Connection
from fedsim.kernel.policy import Policy
from fedsim.kernel.site import Site
from fedsim.kernel.transports.base import LocalTransport


@dataclass
class Numbers:
    values: np.ndarray

    @property
    def patient(self):
        return np.arange(self.values.shape[-1])


def toy_federation(values, link=PERFECT_LINK, min_cell=5, max_rounds=None):
    """`values` holds each site's numbers, with its patients along the last axis."""
    makers = {
        site: lambda site=site, own=own: Site(site, Policy, {Numbers: Numbers(np.asarray(own))})
        for site, own in values.items()
    }
    channel = Channel(
        LocalTransport(makers),
        BufferedLedger(keep_payloads=True),
        Patience(retries=50, timeout=1.0),
        lambda site: Connection(site, link, "seed"),
    )
    federation = Federation(channel, max_rounds)
    federation.publish(Policy(min_cell=min_cell))
    return federation

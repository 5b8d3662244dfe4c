"""A federation of the kernel alone, whose sites each hold a few numbers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fedsim.kernel.coordinator.channel import Channel, Patience
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.network import PERFECT_LINK, Connection
from fedsim.kernel.ledger import Ledger
from fedsim.kernel.policy import Policy, PolicyFile
from fedsim.kernel.site.answering import Equipment, Site
from fedsim.privacy.differential.gate import PrivateGate
from fedsim.privacy.safe import Safe
from fedsim.privacy.secure import SecureCoordinator, site_layer
from fedsim.transports.local import LocalTransport


@dataclass
class Numbers:
    values: np.ndarray

    @property
    def patient(self):
        return np.arange(self.values.shape[-1])


class KeptLedger(Ledger):
    def __init__(self):
        super().__init__()
        self.entries = []

    def record(self, entry, payload):
        super().record(entry, payload)
        self.entries.append((entry, payload))


def toy_federation(
    values, link=PERFECT_LINK, min_cell=5, max_rounds=None, secure=False, files=None
):
    """`values` holds each site's numbers, with its patients along the last axis."""

    def make(site):
        given, file = (
            {Numbers: Numbers(np.asarray(values[site])), Safe: Safe(site)},
            (files or {}).get(site, {}),
        )
        layers = {"make_layer": site_layer, "make_private_gate": PrivateGate}
        return Site(site, Equipment(given, lambda: PolicyFile(**file), **layers))

    makers = {site: partial(make, site) for site in values}
    channel = Channel(
        LocalTransport(makers),
        KeptLedger(),
        Patience(retries=50, timeout=1.0),
        lambda site: Connection(site, link, "seed"),
    )
    federation = Federation(channel, max_rounds, SecureCoordinator() if secure else None)
    federation.publish(Policy(min_cell=min_cell))
    return federation

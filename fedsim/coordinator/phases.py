"""The protocol, as Algorithm 3 of the paper: one function for each phase."""

from collections.abc import Callable

from fedsim.coordinator.estimation import estimate
from fedsim.coordinator.handoff import hand_off
from fedsim.coordinator.handshake import handshake
from fedsim.coordinator.local_models import fit_local_models
from fedsim.coordinator.one_shot import ask_once
from fedsim.coordinator.run import Run
from fedsim.coordinator.shared_models import fit_shared_models
from fedsim.coordinator.tmle import target
from fedsim.coordinator.variance import estimate_variance

PROTOCOLS: dict[str, dict[str, Callable[[Run], None]]] = {
    "full": {
        "handshake": handshake,
        "local models": fit_local_models,
        "shared models": fit_shared_models,
        "hand-off": hand_off,
        "targeting": target,
        "estimates": estimate,
        "variance": estimate_variance,
    },
    "oneshot": {"handshake": handshake, "one shot": ask_once},
}

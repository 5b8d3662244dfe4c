"""Where a site's steward can see what comes in and what would leave. These defaults allow all."""

from collections.abc import Hashable, Mapping
from typing import Any

from fedsim.kernel.messages import Envelope, Reply
from fedsim.kernel.steps import Output
from fedsim.kernel.supplies import SharedState


class Oversight:
    """Each method refuses by raising `DisclosureError`."""

    def admit_post(self, key: Hashable, value: Any, state: SharedState) -> Any:
        """A post, once any seal is opened, as steps are to see it."""
        return value

    def admit_request(self, envelope: Envelope, steps: tuple[Any, ...], state: SharedState) -> None:
        """Called before any row is read for it."""

    def see_reply(self, reply: Reply, outputs: Mapping[str, Output[Any]]) -> None:
        """What has passed the gate, before it is masked or sealed."""

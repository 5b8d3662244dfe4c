"""The coordinator's hold on the sites: publish facts, and ask for steps."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Protocol

from fedsim.errors import InputError
from fedsim.kernel.budget import Budget
from fedsim.kernel.channel import Channel, Post, Request
from fedsim.kernel.codec import encode
from fedsim.kernel.plugins import PluginKey, PluginRequest, PluginStep
from fedsim.kernel.replies import Replies
from fedsim.kernel.steps import Step, outputs_of
from fedsim.shipping import ship


class Warn(Protocol):
    """`Federation.warn`, for code that needs nothing else of it."""

    def __call__(self, text: str, site: str | None = None) -> None: ...


class Federation:
    """`warnings` maps each text to the sites that it is about, in the order of first mention."""

    def __init__(self, channel: Channel, max_rounds: int | None = None) -> None:
        self.channel = channel
        self.budget = Budget(max_rounds)
        self.warnings: dict[str, tuple[str, ...]] = {}
        self._plugins: dict[type, PluginKey] = {}

    def begin(self, posts: Iterable[Post] = ()) -> None:
        """Start afresh at every site, or from the posts of a checkpoint."""
        self.channel.begin(posts)
        self.warnings, self._plugins = {}, {}

    def publish(
        self,
        fact: Any,
        key: Hashable = None,
        to: Iterable[str] | None = None,
        origin: str | None = None,
    ) -> None:
        """Add to the shared state. Without a key, steps ask for the fact by its type.

        `origin` names the site, if the fact was made from one site's reply alone.
        """
        self._forward(type(fact).__name__ if key is None else key, encode(fact), to, origin, False)

    def ask(self, step: Step | PluginStep, sites: Iterable[str]) -> Replies:
        """One round, with one request for all."""
        return self._round(dict.fromkeys(sites, self._request(step)))

    def ask_each(self, steps: Mapping[str, Step]) -> Replies:
        """One round, with a request of its own for each site."""
        return self._round({site: self._request(step) for site, step in steps.items()})

    def allowance(self, step: type[Step], wanted: int) -> int:
        """How many of `wanted` rounds the budget gives an iterating step that starts now."""
        return self.budget.allowance(step, wanted, self.channel.rounds)

    def warn(self, text: str, site: str | None = None) -> None:
        """Add a warning: a whole sentence, or with a site a clause about that site."""
        sites = self.warnings.setdefault(text, ())
        if site is not None and site not in sites:
            self.warnings[text] = (*sites, site)

    def _round(self, requests: Mapping[str, Request]) -> Replies:
        if not requests:  # nobody has work, so no round is spent
            return Replies({}, self._forward)
        if self.channel.rounds == self.budget.limit:
            raise InputError(
                f"All {self.channel.rounds} rounds are spent. Raise `federation.max_rounds`."
            )
        replies = self.channel.exchange(requests)
        for site, reply in replies.items():
            for note in reply.notes:
                self.warn(note, site)
        return Replies(replies, self._forward)

    def _request(self, step: Step | PluginStep) -> Request:
        kind = type(step)
        if isinstance(step, Step):
            return Request(kind.__name__, step, outputs_of(step))
        if not isinstance(step, PluginStep):
            raise InputError(f"Ask for an instance of a subclass of PluginStep, not {step!r}.")
        if kind not in self._plugins:
            self._plugins[kind] = PluginKey(kind.__name__, len(self._plugins))
            self.publish(ship(kind), self._plugins[kind])
        message = PluginRequest(self._plugins[kind], dict(vars(step)))
        try:
            encode(message)
        except TypeError as error:
            raise InputError(
                f"{kind.__name__} cannot be sent: {error}. A step's attributes must be numbers, "
                "text, arrays, lists or dictionaries."
            ) from None
        return Request(kind.__name__, message, outputs_of(step), plugin=True)

    def _forward(
        self,
        key: Hashable,
        value: bytes,
        to: Iterable[str] | None,
        origin: str | None,
        opaque: bool,
    ) -> None:
        audience = None if to is None else tuple(to)
        self.channel.posts.append(Post(encode((key, value)), audience, origin, opaque))

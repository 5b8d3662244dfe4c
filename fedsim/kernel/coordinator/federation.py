"""The coordinator's hold on the sites: publish facts, and ask for steps."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Protocol

from fedsim.errors import InputError
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.coordinator.budget import Budget
from fedsim.kernel.coordinator.channel import Channel, Post
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.coordinator.spending import Spending, ledger_record
from fedsim.kernel.entries import Request
from fedsim.kernel.layers import CoordinatorLayer
from fedsim.kernel.messages import MASKED, Part, Reply
from fedsim.kernel.plugins import MISHAPS, PluginKey, PluginRequest, PluginStep
from fedsim.kernel.policy import Subsets
from fedsim.kernel.privacy_terms import PrivacyTerms, PrivateRequest
from fedsim.kernel.steps import Step, Steps, outputs_of
from fedsim.usercode.shipping import ship


class Warn(Protocol):
    """`Federation.warn`, for code that needs nothing else of it."""

    def __call__(self, text: str, site: str | None = None, serious: bool = False) -> None: ...


TWO_SITES = (
    "it is one of only two sites that add to a masked sum, so whoever knows one's part and the "
    "total knows the other's"
)
ONE_SITE = "the other sites withheld their parts of a masked sum, so the total shows its own"


class Federation:
    """`warnings`, `cautions` and `risks` map each text to the sites that it is about, in order of
    mention. Cautions are the warnings that can change the answer.

    Without `sends_code`, sites use their own copies of a user's code. A run that is replayed needs
    that, since a pickle's bytes differ from one process to the next.
    """

    def __init__(
        self,
        channel: Channel,
        max_rounds: int | None = None,
        layer: CoordinatorLayer | None = None,
        sends_code: bool = True,
    ) -> None:
        self.channel = channel
        self.sends_code = sends_code
        self.layer = layer or CoordinatorLayer()
        self.budget = Budget(max_rounds)
        self.terms: PrivacyTerms | None
        self.begin()

    def begin(self, posts: Iterable[Post] = ()) -> None:
        """Start afresh at every site, or from the posts of a checkpoint or of a main analysis."""
        self.channel.begin(posts)
        self.warnings: dict[str, tuple[str, ...]] = {}
        self.cautions: dict[str, tuple[str, ...]] = {}
        self.risks: dict[str, tuple[str, ...]] = {}
        self.spending = Spending()
        self.terms = None
        self._plugins: dict[type, PluginKey] = {}
        if not self.channel.posts:
            self.layer.begin(self.publish, self.channel.tokens)

    def end(self, sites: Iterable[str]) -> None:
        """Have the sites destroy this analysis's keys."""
        lasting = (decode(post.payload) for post in self.channel.posts if post.lasting)
        if farewell := self.layer.farewell(decode(fact) for _, fact in lasting):
            self.channel.tell(farewell, sites)

    def branch(self, channel: Channel) -> "Federation":
        """A session beside this one, with the same keys and other lasting facts."""
        branch = Federation(channel, layer=type(self.layer)(), sends_code=self.sends_code)
        branch.begin(post for post in self.channel.posts if post.lasting)
        return branch

    def publish(
        self,
        fact: Any,
        key: Hashable = None,
        to: Iterable[str] | None = None,
        lasting: bool = False,
    ) -> None:
        """Add to the shared state. Without a key, steps ask for the fact by its type."""
        payload = encode((type(fact).__name__ if key is None else key, encode(fact)))
        self.channel.posts.append(
            Post(payload, None if to is None else tuple(to), None, False, lasting)
        )

    def make_private(self, terms: PrivacyTerms, rho: float) -> None:
        """From here on, sites release only noisy sums. `rho` is what the terms let each spend."""
        self.terms = terms
        self._rho = rho
        self.publish(terms, lasting=True)
        self.channel.to_note["privacy"] = [terms.epsilon, terms.delta, terms.seed is not None]

    def ask(
        self, step: Step | Steps | PluginStep, sites: Iterable[str], share: float | None = None
    ) -> Replies:
        """One round, with one request for all. In a private run it spends a `share` of each site's
        budget; by default all that is left."""
        return self._round(dict.fromkeys(sites, self._request(step)), share)

    def ask_each(self, steps: Mapping[str, Step | Steps], share: float | None = None) -> Replies:
        """The same, with a request of its own for each site."""
        return self._round({site: self._request(step) for site, step in steps.items()}, share)

    def share_spent(self, site: str) -> float:
        if self.terms is None:
            return 0.0
        return self.spending.rho(site) / self._rho

    def allowance(self, step: type[Step], wanted: int) -> int:
        """How many of `wanted` rounds the budget gives an iterating step that starts now."""
        return self.budget.allowance(step, wanted, self.channel.rounds)

    def warn(self, text: str, site: str | None = None, serious: bool = False) -> None:
        """Add a warning: a whole sentence, or with a site a clause about that site."""
        _mention(self.cautions if serious else self.warnings, text, site)

    def flag_risk(self, text: str) -> None:
        """Say in a sentence what the run may reveal. The ledger has it with the next request."""
        if text not in self.risks:
            _mention(self.risks, text, None)
            self.channel.to_note.setdefault("risks", []).append(text)

    def adopt_risks(self, risks: Mapping[str, tuple[str, ...]]) -> None:
        """Take over a branch's, which the ledger has already."""
        for text, sites in risks.items():
            for site in sites or [None]:
                _mention(self.risks, text, site)

    def announce_subsets(self, cause: str) -> None:
        """Tell the sites, whose policies may forbid it, that sums will be over differing sites."""
        self.publish(Subsets(), lasting=True)
        self.flag_risk(
            f"{cause}, so sums are taken with and without a site. Subtracting them gives that "
            "site's part, and masking does not hide it."
        )

    def _round(self, requests: Mapping[str, Request], share: float | None) -> Replies:
        if not requests:  # nobody has work, so no round is spent
            return Replies({}, self.layer.add, self._forward)
        if self.channel.rounds == self.budget.limit:
            raise InputError(
                f"All {self.channel.rounds} rounds are spent. Raise `federation.max_rounds`."
            )
        if self.terms is not None:
            requests = {site: self._private(site, each, share) for site, each in requests.items()}
        replies = self.channel.exchange(requests)
        for site, reply in replies.items():
            if reply.charges:
                self.spending.add(site, reply.charges[0].release, ledger_record(reply.charges))
            for note in reply.notes:
                self.warn(note, site)
            for caution in reply.cautions:
                self.warn(caution, site, serious=True)
            for risk in reply.risks:
                _mention(self.risks, risk, site)
        self._flag_weak_masks(replies)
        self.layer.heard(replies, self.publish)
        return Replies(replies, self.layer.add, self._forward)

    def _private(self, site: str, request: Request, share: float | None) -> Request:
        spent = round(self.share_spent(site), 12)
        message = PrivateRequest(request.message, 1.0 - spent if share is None else share, spent)
        outputs = {**request.outputs, MISHAPS.name: MISHAPS}
        return request._replace(message=message, outputs=outputs)

    def _request(self, step: Step | Steps | PluginStep) -> Request:
        if isinstance(step, tuple) and step and all(isinstance(each, Step) for each in step):
            names = dict.fromkeys(type(each).__name__ for each in step)
            return Request("+".join(names), step, outputs_of(*step))
        kind = type(step)
        if isinstance(step, Step):
            return Request(kind.__name__, step, outputs_of(step))
        if not isinstance(step, PluginStep):
            raise InputError(f"Ask for an instance of a subclass of PluginStep, not {step!r}.")
        if kind not in self._plugins:
            self._plugins[kind] = PluginKey(kind.__name__, len(self._plugins))
            self.publish(ship(kind) if self.sends_code else None, self._plugins[kind])
        message = PluginRequest(self._plugins[kind], dict(vars(step)))
        try:
            encode(message)
        except TypeError as error:
            raise InputError(
                f"{kind.__name__} cannot be sent: {error}. A step's attributes must be numbers, "
                "text, arrays, lists or dictionaries."
            ) from None
        return Request(kind.__name__, message, outputs_of(step), plugin=True)

    def _forward(self, site: str, reply: Reply, part: Part, to: tuple[str, ...] | None) -> None:
        self.layer.relaying(site, reply, to, self.publish)
        payload = encode((part.post_name(site), part.value))
        self.channel.posts.append(Post(payload, to, site, reply.opaque, False))

    def _flag_weak_masks(self, replies: Mapping[str, Reply]) -> None:
        """A site that withholds its part of a sum adds a masked zero, which hides no one."""
        adding: dict[tuple[str, Hashable], list[str]] = {}
        for site, reply in replies.items():
            if reply.summed_among == 2:
                _mention(self.risks, TWO_SITES, site)
            for part in reply.parts:
                if part.protection == MASKED and part.patients:
                    adding.setdefault((part.output, part.key), []).append(site)
        for sites in adding.values():
            if len(sites) > 2:
                continue
            text = TWO_SITES if len(sites) == 2 else ONE_SITE
            for site in sites:
                if site not in self.risks.get(text, ()):
                    _mention(self.risks, text, site)
                    self.channel.to_note.setdefault("site_risks", []).append([site, text])


def _mention(remarks: dict[str, tuple[str, ...]], text: str, site: str | None) -> None:
    sites = remarks.setdefault(text, ())
    if site is not None and site not in sites:
        remarks[text] = (*sites, site)

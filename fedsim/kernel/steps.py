"""How a step is declared: its request, its outputs, and what it does at a site.

    @declare
    @dataclass(frozen=True)
    class SumAges(Step):
        power: int                                    # the request

        total = Summed("sums of age", shape=())       # an output: its fate, words and shape

        def at_site(self, cohort: Cohort) -> Sending:  # what it needs, by type: see `supplies`
            yield self.total(Total(cohort.age**self.power, cohort.patient))

The codec, the gate, the ledger and the budget of rounds read all that they need from this.

A round may carry several steps, which a site runs in their order and answers in one reply.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

from fedsim.kernel.contributions import Contribution, FittedModel, Total
from fedsim.kernel.policy import Policy

K = TypeVar("K", bound=Hashable)

Shape = tuple[int, ...]
ByPart = float | Mapping[Any, float]


class Entry(NamedTuple):
    """A contribution to one part of an output. `at` is an index, if it adds to some entries."""

    output: str
    key: Hashable
    contribution: Contribution
    at: Any


class Note(NamedTuple):
    """A clause about the site, for the result's warnings."""

    text: str


class Caution(NamedTuple):
    """A note that can change the answer, and so stands beside it."""

    text: str


class Risk(NamedTuple):
    """A clause about what the site's replies may reveal, for the result and the audit."""

    text: str


Sending = Iterator[Entry | Note | Caution | Risk]


class Inspection(NamedTuple):
    """What a model's rule found: the fewest patients behind any part, and if it is opaque."""

    fewest: int | None
    opaque: bool


class Output(Generic[K]):
    """One named result of a step. A subclass says what becomes of it.

    Args:
        words: What it holds, in words for the audit.
        shape: Its shape, or a function of the step that gives it.
        parts: In place of `shape`, for an output of many arrays: a function of the step and of
            public facts that gives each array's key and shape. It is never shown the rows.
        form: The one form of contribution that it takes.
        thin_entries: Single entries may rest on a few patients, as in a matrix of products, so
            the gate counts those behind each array as a whole. A plug-in cannot ask for this.
        dispensable: For a sum that the analysis can do without a small part of: a part that
            rests on too few patients is left out with a note, in place of stopping the reply.
        patients_per_term: For a regression or its equations: the patients that each term needs.
        among: For a sum that only some sites add to: a function of the step, a part's key and
            public facts that names them. All must declare that part. Default: every site asked.
        outcomes: The outcomes that it rests on, or a function of the step, a part's key and public
            facts that names them. The gate holds the patients behind each part to the threshold
            rule for those. Default: all, but censoring only if the censored dominate a sum.
        counted: Its parts say how many patients are behind them: "exactly", as a plug-in's do, or
            "roughly" unless they are whole arms. Otherwise that is rounded down to `min_cell` times
            a power of two.
        bounded: For a sum that never nears 1e16, which then takes half the bytes to mask.
        rounded: For a diagnostic: round it by as much as `min_cell` patients could move it, taking
            each one's value to be about 1 ("absolute") or about their mean ("relative").
        inspect: For a model: the rule that looks into it.
        bound: Under `privacy.epsilon`: the most that one patient may add, as a Euclidean norm over
            all its entries, or a function of the step that gives it. More is clipped, and noise is
            in proportion to it. With `parts`, it may be given for each key.
        portion: Under `privacy.epsilon`: its weight when the step's share is divided. Likewise.

    Example:
        >>> events = Summed("events by interval", shape=lambda step: (len(step.grid),))
    """

    fate: ClassVar[str]

    def __init__(
        self,
        words: str,
        shape: Shape | Callable[[Any], Shape] = (),
        *,
        parts: Callable[..., Mapping[K, Shape]] | None = None,
        form: type[Contribution] = Total,
        thin_entries: bool = False,
        dispensable: bool = False,
        patients_per_term: int = 0,
        among: Callable[..., Iterable[str]] | None = None,
        outcomes: Collection[str] | Callable[..., Collection[str]] | None = None,
        counted: Literal["exactly", "roughly"] | None = None,
        bounded: bool = False,
        rounded: Literal["absolute", "relative"] | None = None,
        inspect: Callable[[FittedModel, Shape, Policy], Inspection] | None = None,
        bound: ByPart | Callable[[Any], ByPart] | None = None,
        portion: ByPart | Callable[[Any], ByPart] = 1.0,
    ) -> None:
        self.words = words
        self.shape = shape
        self.parts = parts
        self.form = form
        self.thin_entries = thin_entries
        self.dispensable = dispensable
        self.patients_per_term = patients_per_term
        self.among = among
        self.outcomes = outcomes
        self.counted = counted
        self.bounded = bounded
        self.rounded = rounded
        self.inspect = inspect
        self.bound = bound
        self.portion = portion
        self.name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __call__(self, contribution: Contribution, key: K | None = None, at: Any = None) -> Entry:
        return Entry(self.name, key, contribution, at)


class Summed(Output[K]):
    """An output of which the coordinator needs only the sum over sites: see `Replies.sum`.

    With `privacy.secure`, that is all that it can read.
    """

    fate = "summed"


class Gathered(Output[K]):
    """An output that the coordinator reads site by site: see `Replies.gather`."""

    fate = "gathered"


class Relayed(Output[K]):
    """An output that the coordinator passes to other sites, unread: see `Replies.relay`."""

    fate = "relayed"


@dataclass(frozen=True)
class Step:
    """A subclass's fields are its request. It is owed one round, and more if it `iterates`."""

    iterates: ClassVar[bool] = False

    def at_site(self, *needs: Any, **named: Any) -> Sending:
        """Yield contributions. They may depend only on the request and on what it is supplied,
        since a request can arrive twice, or at a site that has restarted."""
        raise NotImplementedError


Steps = tuple[Step, ...]
"""Those of one round. Two of them may add to one output, if both hold that very `Output`."""


def outputs_of(*steps: object) -> Mapping[str, Output[Any]]:
    """The outputs of one step, or of all in a round, by name."""
    found: dict[str, Output[Any]] = {}
    for step in steps:
        kind: type = type(step)
        for name, output in declared_outputs(kind).items():
            assert found.setdefault(name, output) is output, f"two outputs are called {name}"
    return found


@lru_cache(maxsize=256)
def declared_outputs(kind: type) -> Mapping[str, Output[Any]]:
    bases = reversed(kind.__mro__[:-1])
    members = {name: value for base in bases for name, value in vars(base).items()}
    return {name: value for name, value in members.items() if isinstance(value, Output)}

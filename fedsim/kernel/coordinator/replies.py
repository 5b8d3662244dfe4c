"""What the coordinator can do with one round's replies: sum, gather and relay."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar, cast

from fedsim.errors import InputError
from fedsim.kernel.contributions import Array
from fedsim.kernel.messages import Part, Reply
from fedsim.kernel.steps import Gathered, Output, Relayed, Summed

K = TypeVar("K", bound=Hashable)

Forward = Callable[[str, Reply, Part, tuple[str, ...] | None], None]
"""Posts a part of one site's reply to some sites, or with None to all."""


class Replies:
    """The replies of one round. Each output allows the one verb that it was declared for.

    Example:
        >>> def run(self, coordinator):
        ...     return {"events": coordinator.ask(CountEvents()).sum(CountEvents.events)}
    """

    def __init__(
        self, replies: Mapping[str, Reply], add: Callable[[list[Any]], Array], forward: Forward
    ) -> None:
        self._replies = replies
        self._add = add
        self._forward = forward
        self._parts: dict[str, dict[Any, dict[str, Part]]] = {}
        for site, reply in replies.items():
            for part in reply.parts:
                self._parts.setdefault(part.output, {}).setdefault(part.key, {})[site] = part

    def sum(self, output: Summed[K], key: K | None = None) -> Array:
        """The total over sites. They are added in the order of their names, so it is reproducible.

        Args:
            output: A `Summed` output of the step.
            key: Which of its parts, where it has several. A plug-in's have one.
        """
        return self._add([part.value for part in self._of(output, Summed)[key].values()])

    def gather(self, output: Gathered[K], key: K | None = None) -> dict[str, Any]:
        """Each site's own value, by the site's name.

        Args:
            output: A `Gathered` output of the step.
            key: Which of its parts, where it has several. A plug-in's have one.
        """
        return {site: part.value for site, part in self._of(output, Gathered).get(key, {}).items()}

    def relay(
        self, output: Relayed[K], key: K | None = None, *, to: Iterable[str] | None = None
    ) -> None:
        """Pass each site's value on, unread. It arrives with the next request.

        Args:
            output: A `Relayed` output of the step.
            key: Which of its parts, where it has several. A plug-in's have one.
            to: The sites that receive it. Default: all.
        """
        receivers = None if to is None else tuple(to)
        for site, part in self._of(output, Relayed)[key].items():
            self._forward(site, self._replies[site], part, receivers)

    def noise(self, output: Output[K], key: K | None = None) -> dict[str, float]:
        """By site, the standard deviation of the noise in each entry: 0 without `privacy.epsilon`.

        Args:
            output: An output of the step.
            key: Which of its parts, where it has several. A plug-in's have one.
        """
        return {
            site: sum(
                (x.deviation for x in reply.charges if (x.output, x.key) == (output.name, key)), 0.0
            )
            for site, reply in self._replies.items()
        }

    def keys(self, output: Output[K]) -> list[K]:
        """The parts of an output that any site sent."""
        return list(self._parts.get(output.name, ()))

    def gather_all(self, output: Gathered[K]) -> dict[str, dict[K, Any]]:
        """Every part of an output, by site and key."""
        self._of(output, Gathered)
        return {
            site: {
                cast(K, part.key): part.value for part in reply.parts if part.output == output.name
            }
            for site, reply in self._replies.items()
        }

    def patients(self, output: Output[K], key: K | None = None) -> dict[str, int]:
        """How many patients each site's gate counted behind a part."""
        parts = self._parts.get(output.name, {}).get(key, {})
        return {site: part.patients for site, part in parts.items() if part.patients}

    def min_cells(self) -> dict[str, int]:
        """The smallest cell that each site applied."""
        return {site: reply.min_cell for site, reply in self._replies.items()}

    def _of(self, output: Output[K], wanted: type[Output[Any]]) -> dict[Any, dict[str, Part]]:
        if not isinstance(output, wanted):
            raise InputError(
                f"`{getattr(output, 'name', output)}` is not declared as {wanted.__name__}, so it "
                f"cannot be {wanted.fate}. Pass the step's own attribute, declared for that."
            )
        return self._parts.get(output.name, {})

"""Giving each site function what it needs, and nothing else.

A function names what it needs by the types of its parameters. Each is a fact that the coordinator
has published, something that the site was given, or what a `provider` makes from those.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache
from typing import Any, NewType, TypeVar

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

SiteName = NewType("SiteName", str)

_PROVIDERS: dict[Any, Callable[..., Any]] = {}
_TRANSIENT: set[Any] = set()


class SharedState(dict[Hashable, Any]):
    """What the coordinator has published or relayed. A fact is kept under its type's name.

    A site's state is its rows and its copy of this, so sending it again restores a site.
    """


def provider(make: F) -> F:
    """Register a class, or a function by its return type. It is made once for each analysis."""
    kind = make if inspect.isclass(make) else inspect.signature(make).return_annotation
    _PROVIDERS[kind] = make
    return make


def transient_provider(make: F) -> F:
    """The same for a class too large to keep: it lasts while one kind of step is repeated."""
    _TRANSIENT.add(make)
    return provider(make)


class Supplies:
    """With `public`, it has no providers, so a function that it calls cannot reach the rows."""

    def __init__(self, state: SharedState, given: Mapping[Any, Any], public: bool = False) -> None:
        self._state = state
        self._public = public
        self._made = {SharedState: state, Supplies: self, **given}

    def call(self, function: Callable[..., T], *leading: Any) -> T:
        return function(*leading, *map(self.get, _needs(function)[len(leading) :]))

    def get(self, kind: Any) -> Any:
        if kind in self._made:
            return self._made[kind]
        if self._public or kind not in _PROVIDERS:
            return self._state[kind.__name__]
        self._made[kind] = self.call(_PROVIDERS[kind])
        return self._made[kind]

    def drop_transient(self) -> None:
        for kind in _TRANSIENT:
            self._made.pop(kind, None)


@lru_cache(maxsize=256)
def _needs(function: Callable[..., Any]) -> tuple[Any, ...]:
    return tuple(each.annotation for each in inspect.signature(function).parameters.values())

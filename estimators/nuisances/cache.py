"""A bounded store for arrays that several rounds need."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Keeps what it is first given until it is full.

    Every round sweeps the same keys in the same order, so evicting would miss on all of them.
    """

    def __init__(self, capacity_bytes: int) -> None:
        self._free = {False: capacity_bytes, True: capacity_bytes}
        self._kept: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], T], dear: bool = False) -> T:
        """What is `dear` to compute has the same room again, so its parts cannot crowd it out."""
        if key in self._kept:
            return self._kept[key]
        value = compute()
        size = getattr(value, "nbytes", 0)
        if size <= self._free[dear]:
            self._free[dear] -= size
            self._kept[key] = value
        return value

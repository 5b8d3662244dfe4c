"""Messages as MessagePack, without pickle.

A declared class is a map with its name under "__kind__" and its fields beside it. An array is a
map with its dtype under "__kind__", its "shape" and its "data". No other class can be written.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_args

import msgpack
import numpy as np

from estimators.chain import Chain
from estimators.cohort import Column
from estimators.learners.external import Boosting, Custom, Forest, HonestForest
from estimators.learners.glm import Glm
from estimators.learners.selection import Selection
from estimators.learners.stepwise import Stepwise
from estimators.models.composite import Blend, Opaque, SideBySide
from estimators.models.linear import Linear
from estimators.models.trees import Trees
from estimators.nuisance import Pieces, Piecewise
from estimators.recipe import Recipe
from fedsim.protocol import messages

T = TypeVar("T")

_KIND = "__kind__"
_DTYPES = {np.dtype(code): code for code in ("<f8", "<i8", "|b1")}
_BUILDERS: dict[str, Callable[..., Any]] = {}
_FIELDS: dict[type, tuple[str, ...]] = {}


def declare(kind: type[T]) -> type[T]:
    """Let a dataclass be encoded."""
    assert is_dataclass(kind) and kind.__name__ not in _BUILDERS
    _BUILDERS[kind.__name__] = kind
    _FIELDS[kind] = tuple(field.name for field in fields(kind))
    return kind


for _kind in (
    *get_args(messages.Request), *get_args(messages.Reply),
    messages.ColumnSummary, messages.Statistic, messages.Stamp,
    Chain, Column, Recipe, Pieces, Piecewise, Linear, Trees, Blend, SideBySide, Opaque,
    Glm, Stepwise, Boosting, Forest, HonestForest, Selection, Custom,
):  # fmt: skip
    declare(_kind)


def encode(value: Any) -> bytes:
    return msgpack.packb(value, default=_plain, buf_size=4096)


def decode(payload: bytes) -> Any:
    """Lists come back as tuples, and arrays are read-only."""
    return msgpack.unpackb(payload, object_hook=_build, use_list=False, strict_map_key=False)


def _plain(value: Any) -> Any:
    names = _FIELDS.get(type(value))
    if names is not None:
        plain = {name: getattr(value, name) for name in names}
        plain[_KIND] = type(value).__name__
        return plain
    if isinstance(value, np.ndarray):
        data = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
        return {_KIND: _DTYPES[value.dtype], "shape": value.shape, "data": data}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"{type(value).__name__} is not a declared part of any message")


def _build(plain: dict[Any, Any]) -> Any:
    kind = plain.pop(_KIND, None)
    if kind is None:
        return plain
    if kind in _BUILDERS:
        return _BUILDERS[kind](**plain)
    return np.frombuffer(plain["data"], _DTYPES[np.dtype(kind)]).reshape(plain["shape"])

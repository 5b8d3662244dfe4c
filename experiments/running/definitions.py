"""Digests of the code that an experiment's numbers depend on: the user's, and our own.

The user's is all that can be reached from a scenario or a plug-in, which is also all that the
workers are sent: functions, classes, and the values of the names that they use. The rest of a
script, such as its count of replicates, is free to change.
"""

import copyreg
import dis
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from fedsim.usercode.modules import OWN_PACKAGES, imported_by, is_local, local_texts

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...))
_LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn")
_OWN_ROOT = Path(__file__).parents[2]


@cache
def own_digest() -> str:
    """Our numerical version: it changes with any of our source."""
    files = (path for package in OWN_PACKAGES for path in (_OWN_ROOT / package).rglob("*.py"))
    return _digest(path.read_bytes() for path in sorted(files))


def engine() -> str:
    """All that computes a replicate, but for the user's code."""
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"fedsim {version('fedsim-mediation')} ({own_digest()}), {libraries}"


def users_digest(things: Iterable[Any]) -> str:
    walk = _Walk()
    return _digest(part for thing in things for part in walk.parts(thing))


def _digest(parts: Iterable[bytes | str]) -> str:
    digest = sha256()
    for part in parts:
        raw = part.encode(errors="replace") if isinstance(part, str) else part
        digest.update(f"{len(raw)}:".encode() + raw)
    return digest.hexdigest()[:16]


class _Walk:
    """Spells out objects. Each function, class, module or instance is spelt once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each, so that its id stays its own

    def parts(self, thing: Any) -> Iterator[bytes | str]:
        if type(thing) in _PLAIN:
            yield repr(thing)
        elif type(thing) in (set, frozenset):  # whose order differs between processes
            yield from sorted(_digest(_Walk().parts(each)) for each in thing)
        elif type(thing) is tuple:
            yield from self._each("tuple", thing)
        elif isinstance(thing, CodeType):
            yield from self._each(thing.co_code, (thing.co_consts, thing.co_names))
        elif id(thing) in self._seen:
            yield f"as {self._seen[id(thing)][0]}"
        else:
            self._seen[id(thing)] = len(self._seen), thing
            yield from self._object(thing)

    def _each(self, title: bytes | str, things: Iterable[Any]) -> Iterator[bytes | str]:
        yield title
        for thing in things:
            yield from self.parts(thing)
        yield "end"

    def _object(self, thing: Any) -> Iterator[bytes | str]:
        if isinstance(thing, ModuleType):
            yield from self._each(thing.__name__, _members(thing) if is_local(thing) else ())
        elif isinstance(thing, type | FunctionType) and _is_importable(thing):
            yield thing.__qualname__
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, type):
            yield from self._each(thing.__qualname__, [thing.__bases__, *_members(thing)])
        elif isinstance(thing, pd.DataFrame | pd.Series):
            yield thing.to_csv(float_format="%.17g")
        elif isinstance(thing, np.ndarray) and thing.dtype != object:
            yield from (f"{thing.dtype} {thing.shape}", thing.tobytes())
        elif type(thing) in (list, dict):
            yield from self._each("items", thing.items() if isinstance(thing, dict) else thing)
        else:
            yield from self._each(type(thing).__name__, _state(thing))

    def _function(self, function: FunctionType) -> Iterator[bytes | str]:
        code = function.__code__
        names = function.__globals__
        used = [(name, names[name]) for name in _global_names(code) if name in names]
        enclosed = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                enclosed.append(cell.cell_contents)
        texts = local_texts(imported_by(code, names.get("__package__")))
        imported = [(name, texts[name].text) for name in sorted(texts)]
        defaults = function.__defaults__, function.__kwdefaults__
        yield from self._each("function", [code, defaults, vars(function), *used, *enclosed])
        yield from self._each("imports", imported)


def _is_importable(thing: Any) -> bool:
    """Whether an installed package holds it under its name. A decorator's wrapper is not."""
    found: Any = sys.modules.get(thing.__module__)
    if found is None or found.__name__ == "__main__" or is_local(found):
        return False
    if not hasattr(found, "__file__") and found.__name__ not in sys.builtin_module_names:
        return False
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing or (isinstance(thing, type) and "<locals>" not in thing.__qualname__)


def _global_names(code: CodeType) -> list[str]:
    steps = dis.get_instructions(code)
    own = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return sorted({*own, *(name for each in inner for name in _global_names(each))} - {"__file__"})


def _members(owner: type | ModuleType) -> list[tuple[str, Any]]:
    """Without what Python keeps there for itself."""
    return [
        (name, value)
        for name, value in sorted(vars(owner).items(), key=lambda member: member[0])
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
    ]


def _state(thing: Any) -> Iterable[Any]:
    """What an instance is made from, as pickling would give it."""
    if thing is np.random.mtrand._rand:  # SciPy's distributions refer to it
        return ()
    if isinstance(thing, property):
        return (thing.fget,)
    if isinstance(thing, cached_property):
        return (thing.func,)
    if callable(thing) or isinstance(thing, classmethod):
        with suppress(Exception):  # a cache, or a compiled or static function
            return (thing.__wrapped__, getattr(thing, "__self__", None))
    try:
        reducer = copyreg.dispatch_table.get(type(thing))
        reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:
        return thing.items() if isinstance(thing, Mapping) else ()
    if isinstance(reduced, str):
        return (reduced,)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]

"""Packing a user's own code for workers that cannot import it."""

import io
import pickle
import sys
from collections.abc import Mapping
from functools import lru_cache
from types import FunctionType, ModuleType
from typing import Any

from fedsim.errors import InputError
from fedsim.usercode.modules import ModuleText, imported_by, is_local, local_texts, provide
from fedsim.usercode.shadowing import own_estimators

_OF_THE_IMPORT = ("__builtins__", "__loader__", "__spec__")
_CACHE: Any = type(lru_cache(len))


def ship(thing: Any) -> bytes:
    """Pickle an object, with the code of every module that is not an installed package.

    Modules that its functions import only when they run go along as text.
    """
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    local = {
        name: module
        for name, module in list(sys.modules.items())
        if is_local(module) and module.__name__ == name and name not in registered
    }
    for module in local.values():
        cloudpickle.register_pickle_by_value(module)
    try:
        with own_estimators():  # so that what a user's own `estimators.py` defines goes by value
            pickled, imports = _pickle(thing)
    except Exception as error:
        raise InputError(f"{type(thing).__name__} cannot be pickled: {error}") from error
    finally:
        for module in local.values():
            cloudpickle.unregister_pickle_by_value(module)
    texts = local_texts(imports)
    return pickle.dumps(_WithModules(texts, pickled)) if texts else pickled


def _pickle(thing: Any) -> tuple[bytes, set[str]]:
    """Also gives the modules that the functions sent by value import."""
    import cloudpickle

    buffer = io.BytesIO()
    imports = set[str]()

    def reducer_override(pickler: Any, part: Any) -> Any:
        if type(part) is ModuleType and is_local(part):  # without its loader, which holds its text
            own = {k: v for k, v in vars(part).items() if k not in _OF_THE_IMPORT}
            return ModuleType, (part.__name__,), own
        if isinstance(part, _CACHE) and _goes_by_value(part.__module__):  # else sent as its name
            return _cached, (part.__wrapped__, part.cache_parameters())
        reduced = cloudpickle.Pickler.reducer_override(pickler, part)
        if isinstance(part, FunctionType) and reduced is not NotImplemented:
            imports.update(imported_by(part.__code__, part.__globals__.get("__package__")))
        return reduced

    watching = type("Watching", (cloudpickle.Pickler,), {"reducer_override": reducer_override})
    watching(buffer).dump(thing)
    return buffer.getvalue(), imports


def _goes_by_value(module: str) -> bool:
    return module == "__main__" or module not in sys.modules or is_local(sys.modules[module])


def _cached(function: Any, parameters: Mapping[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


class _WithModules:
    def __init__(self, texts: Mapping[str, ModuleText], pickled: bytes) -> None:
        self._parts = texts, pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self._parts


def _unpack(texts: Mapping[str, ModuleText], pickled: bytes) -> Any:
    provide(texts)
    return pickle.loads(pickled)

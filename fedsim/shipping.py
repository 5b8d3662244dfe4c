"""Finding a user's own code, and packing it for workers that cannot import it."""

import importlib
import importlib.util
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

from fedsim.errors import InputError
from fedsim.shadowing import own_estimators

OWN_PACKAGES = ("fedsim", "estimators", "experiments")


def import_object(reference: str, folder: Path) -> Any:
    """Resolve "package.module:name", or "file.py:name" relative to a folder."""
    where, _, name = reference.rpartition(":")
    try:
        if not where.endswith(".py"):
            return getattr(importlib.import_module(where), name)
        spec = importlib.util.spec_from_file_location(f"_user_{Path(where).stem}", folder / where)
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return getattr(module, name)
    except Exception as error:
        raise InputError(
            f"Cannot load '{reference}': {error}. Write package.module:name or file.py:name."
        ) from error


def ship(thing: Any) -> bytes:
    """Pickle an object, with the code of every module that is not an installed package."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    local = [m for m in list(sys.modules.values()) if _is_local(m) and m.__name__ not in registered]
    local = list({module.__name__: module for module in local}.values())
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        with own_estimators():  # so that what a user's own `estimators.py` defines goes by value
            return cloudpickle.dumps(thing)
    except Exception as error:
        raise InputError(f"{type(thing).__name__} cannot be pickled: {error}") from error
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


_INSTALLED = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


def _is_local(module: Any) -> bool:
    if type(module) is not ModuleType or module.__name__.split(".")[0] in OWN_PACKAGES:
        return False
    file = vars(module).get("__file__") or ""
    installed = file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file
    return file.endswith(".py") and not installed and sys.modules.get(module.__name__) is module

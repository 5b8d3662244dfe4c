"""Finding our `estimators` package where a file of the user's own has the same name.

Python looks beside a script before it looks at what is installed.
"""

import importlib
import importlib.util
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NAME = "estimators"
_OURS = Path(__file__).parents[2] / _NAME / "__init__.py"


def import_own_estimators() -> None:
    """If the name is taken, load every module of ours, and then give the name back.

    We import only its submodules, which Python finds among those loaded without asking for it.
    """
    theirs = sys.modules.get(_NAME)
    found = theirs.__spec__ if theirs else importlib.util.find_spec(_NAME)
    if found and found.origin and Path(found.origin).resolve() == _OURS.resolve():
        return
    if found and found.origin and found.submodule_search_locations:
        raise ImportError(
            f"Your package {Path(found.origin).parent} hides fedsim's own `{_NAME}` package, and "
            "their modules would be confused. Rename that folder, or run from another."
        )
    with own_estimators():
        for module in pkgutil.walk_packages([str(_OURS.parent)], f"{_NAME}."):
            importlib.import_module(module.name)


@contextmanager
def own_estimators() -> Iterator[None]:
    """For a moment, let the name mean our package, whatever it means otherwise."""
    before = sys.modules.get(_NAME)
    spec = importlib.util.spec_from_file_location(_NAME, _OURS)
    assert spec is not None
    sys.modules[_NAME] = importlib.util.module_from_spec(spec)
    try:
        yield
    finally:
        del sys.modules[_NAME]
        if before:
            sys.modules[_NAME] = before

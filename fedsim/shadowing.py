"""Finding our `estimators` package where a file of the user's own has the same name.

Python looks beside a script before it looks at what is installed.
"""

import importlib
import importlib.util
import pkgutil
import sys
from pathlib import Path

_NAME = "estimators"
_OURS = Path(__file__).parents[1] / _NAME / "__init__.py"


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
    spec = importlib.util.spec_from_file_location(_NAME, _OURS)
    assert spec is not None
    sys.modules[_NAME] = ours = importlib.util.module_from_spec(spec)
    try:
        for module in pkgutil.walk_packages(ours.__path__, f"{_NAME}."):
            importlib.import_module(module.name)
    finally:
        del sys.modules[_NAME]
        if theirs:
            sys.modules[_NAME] = theirs

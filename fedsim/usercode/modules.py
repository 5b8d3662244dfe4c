"""Importing a user's file with the modules beside it, here and on workers that lack the files."""

import dis
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from fedsim.errors import InputError

OWN_PACKAGES = ("fedsim", "estimators", "experiments")
_INSTALLED = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


class ModuleText(NamedTuple):
    path: str  # of its file, or of a package's folder that has no `__init__.py`
    text: bytes
    is_package: bool

    def code(self) -> CodeType:
        return compile(self.text, self.path, "exec", dont_inherit=True)


def import_object(reference: str, folder: Path) -> Any:
    """Resolve "package.module:name", or "file.py:name" relative to a folder.

    A file, and the modules beside it, are read anew each time.
    """
    where, _, name = reference.rpartition(":")
    try:
        if not where.endswith(".py"):
            return getattr(importlib.import_module(where), name)
        path = folder / where
        _FINDER.look_in(path.parent.resolve())
        spec = _spec(f"_user_{path.stem}", ModuleText(str(path), path.read_bytes(), False))
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader_state.exec_module(module)
        return getattr(module, name)
    except Exception as error:
        raise InputError(
            f"Cannot load '{reference}': {error}. Write package.module:name or file.py:name."
        ) from error


def is_local(module: Any) -> bool:
    """Whether a module is a file of the user's, which no package has installed."""
    if type(module) is not ModuleType or module.__name__.split(".")[0] in OWN_PACKAGES:
        return False
    file = vars(module).get("__file__") or ""
    ours = isinstance(vars(module).get("__loader__"), _TextLoader)
    return ours or (file.endswith(".py") and not _is_installed(file))


def imported_by(code: CodeType, package: str | None) -> Iterator[str]:
    """The top-level modules that some code imports when it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            is_relative = steps[place - 2].argval
            yield ((package or "") if is_relative else step.argval).partition(".")[0]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from imported_by(constant, package)


def local_texts(names: Iterable[str]) -> dict[str, ModuleText]:
    """Those of some top-level modules that are the user's, with all such that they import."""
    found = dict[str, ModuleText]()
    waiting = list(names)
    seen = {"", "__main__", *OWN_PACKAGES}
    while waiting:
        if (top := waiting.pop()) not in seen:
            seen.add(top)
            for name, module in _texts_of(top):
                found[name] = module
                with suppress(SyntaxError, ValueError):  # importing it would say so
                    waiting += imported_by(module.code(), top)
    return found


def provide(texts: Mapping[str, ModuleText]) -> None:
    """Let this process import some modules whose files it may not have."""
    _FINDER.serve(texts)


def _is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "site-packages" in path or "dist-packages" in path


def _locations(spec: ModuleSpec | None) -> list[str]:
    """A module's file, or a package's folders."""
    if spec is None:
        return []
    return list(spec.submodule_search_locations or filter(None, [spec.origin]))


def _texts_of(top: str) -> Iterator[tuple[str, ModuleText]]:
    if top in _FINDER.texts:
        yield from ((n, text) for n, text in _FINDER.texts.items() if n.partition(".")[0] == top)
        return
    with suppress(ImportError, ValueError):
        for location in _locations(importlib.util.find_spec(top))[:1]:
            if Path(location).is_absolute() and not _is_installed(location):
                yield from _read(top, Path(location))


def _read(name: str, path: Path) -> Iterator[tuple[str, ModuleText]]:
    """A file, or a folder with all its modules."""
    if path.suffix == ".py" and path.is_file():
        yield name, ModuleText(str(path), path.read_bytes(), False)
    elif path.is_dir() and any(path.rglob("*.py")):
        start = path / "__init__.py"
        text = start.read_bytes() if start.is_file() else b""
        yield name, ModuleText(str(start if start.is_file() else path), text, True)
        for child in sorted(path.iterdir()):
            if child.name.removesuffix(".py").isidentifier() and child != start:
                yield from _read(f"{name}.{child.stem}", child)


class _TextLoader(Loader):
    """Never through a compiled file, which can outlive a quick edit."""

    def __init__(self, module: ModuleText) -> None:
        self._module = module

    def exec_module(self, module: ModuleType) -> None:
        exec(self._module.code(), vars(module))


def _spec(name: str, module: ModuleText) -> ModuleSpec:
    loader = _TextLoader(module)
    spec = ModuleSpec(name, loader, origin=module.path, loader_state=loader)
    spec.has_location = True
    if module.is_package:
        spec.submodule_search_locations = [module.path.removesuffix("__init__.py")]
    return spec


class _Finder(MetaPathFinder):
    """Finds modules beside the user's files, the latest first. An installed package comes before
    them, and any other module on the path after."""

    def __init__(self) -> None:
        self.texts: dict[str, ModuleText] = {}
        self._folders: list[Path] = []

    def look_in(self, folder: Path) -> None:
        self._folders = [folder, *(other for other in self._folders if other != folder)]
        self._forget(list(self.texts))

    def serve(self, texts: Mapping[str, ModuleText]) -> None:
        if any(self.texts.get(name) != text for name, text in texts.items()):
            self._forget(list(self.texts))
            self.texts.update(texts)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None and name not in self.texts and name not in OWN_PACKAGES:
            self.texts.update(self._beside(name))
        return _spec(name, self.texts[name]) if name in self.texts else None

    def _beside(self, name: str) -> Iterator[tuple[str, ModuleText]]:
        for folder in self._folders:
            for path in (folder / f"{name}.py", folder / name):
                usual = _locations(PathFinder.find_spec(name)) if path.exists() else None
                # A folder that merely has a module's name, such as a checkout, is no package.
                is_module = path.is_file() or (path / "__init__.py").is_file() or not usual
                if usual is not None and is_module and not any(map(_is_installed, usual)):
                    yield from _read(name, path)
                    return

    def _forget(self, names: list[str]) -> None:
        if self not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        for name in names:
            del self.texts[name]
            sys.modules.pop(name, None)


_FINDER = _Finder()

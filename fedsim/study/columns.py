"""Every column that a study speaks of: those with a role, and those that they are made from."""

from collections.abc import Mapping
from typing import TypeVar

from fedsim.study.data import Derived
from fedsim.study.fields import listed
from fedsim.study.schema import Study
from fedsim.tables.labels import fold

T = TypeVar("T")


def derivations_of(study: Study) -> dict[str, Derived]:
    """Those that some role needs, by the name that it uses. Each comes before any that it needs."""
    found: dict[str, Derived] = {}
    waiting = list(study.variables.columns)
    for name in waiting:
        derived = derivation(study, name)
        if derived and fold(name) not in map(fold, found):
            found[name] = derived
            waiting += [derived.column] if builds_on_another(study, name) else []
    return found


def derivation(study: Study, name: str) -> Derived | None:
    return next((each for own, each in study.derive.items() if fold(own) == fold(name)), None)


def builds_on_another(study: Study, name: str) -> bool:
    """Whether a derived column is made from another. One that picks among rows reads a file's."""
    derived = derivation(study, name)
    if derived is None or derived.table or derived.window or derived.pick:
        return False
    return fold(derived.column) != fold(name) and derivation(study, derived.column) is not None


def all_columns(study: Study) -> list[str]:
    """Each once, in the spelling that comes first."""
    data = study.data
    names = [*study.variables.columns, data.row_time]
    for name, derived in derivations_of(study).items():
        names += [name, derived.column]
    for table in data.tables.values():
        names += [table.id, table.row_time]
    for settings in (data, *data.tables.values(), *data.sites.values()):
        names += settings.where or ()
    spellings: dict[str, str] = {}
    for name in filter(None, names):
        spellings.setdefault(fold(name), name)
    return list(spellings.values())


class Spellings:
    """A column as the study first lists it, whatever the letter case and spacing of its name."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._own = {fold(name): name for name in all_columns(study)}

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._own

    def __call__(self, name: str) -> str:
        return self._own[fold(name)]

    def of_keys(self, table: Mapping[str, T]) -> dict[str, T]:
        return {self(name): value for name, value in table.items()}

    def missing_codes(self) -> dict[str, tuple[str, ...]]:
        """By column. A plain list is for every column of a file, but the identifier."""
        variables = self._study.variables
        if isinstance(variables.missing, dict):
            return {self(name): listed(codes) for name, codes in variables.missing.items()}
        derived = derivations_of(self._study)
        read = {self(each.column) for each in derived.values()}
        return {
            name: tuple(variables.missing)
            for name in self._own.values()
            if variables.missing and name != variables.id and (name in read or name not in derived)
        }

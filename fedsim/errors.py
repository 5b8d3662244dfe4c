"""The failures that a user is told about. None of them quotes a patient's values."""

from collections.abc import Iterable
from difflib import get_close_matches


class FedsimError(Exception):
    """Any failure with a message meant for the user."""

    exit_status = 2

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(FedsimError):
    """The study or the data cannot be analysed as they are."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return printable(self.problems[0])
        listed = "".join(f"\n- {problem}" for problem in self.problems)
        return printable(f"{len(self.problems)} problems:{listed}")


class DisclosureError(FedsimError):
    """A site's disclosure rules stopped a reply."""


class FederationError(FedsimError):
    """A site or the cluster failed."""

    exit_status = 3


class MachineError(FederationError):
    """The machines failed, and not the method. That is never kept as a result."""


OF_THE_MACHINE = (ImportError, MemoryError, OSError, MachineError)
"""Errors that the same code need not raise on another machine, or once this one is mended."""


class SiteLostError(FederationError):
    """A site stayed out of reach after every retry."""

    def __init__(self, message: str, site: str = "") -> None:
        super().__init__(message)
        self.site = site


class KeysLostError(FederationError):
    """A site has come back without its keys, as on another machine. A new agreement mends that."""


def printable(text: str) -> str:
    """Keep a label from steering the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, FedsimError) else f"{type(error).__name__}: {error}"


def last_line(error: BaseException) -> str:
    """Ray's own errors hold a whole traceback, which ends with the cause."""
    return str(error).strip().rpartition("\n")[2].rstrip(".")


def raise_all(problems: Iterable[str]) -> None:
    """Report every problem at once, if there is any."""
    if distinct := list(dict.fromkeys(problems)):
        raise InputError(*distinct)


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or nothing."""
    by_case = {word.casefold(): word for word in known}
    nearest = get_close_matches(wrong.casefold(), by_case, n=1, cutoff=0.6)
    return f" Did you mean '{by_case[nearest[0]]}'?" if nearest else ""

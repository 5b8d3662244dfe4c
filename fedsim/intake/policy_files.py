"""Finding the policy of a data file, by whatever name the study reaches that file."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from fedsim.errors import InputError
from fedsim.kernel.policy import PolicyFile, strictest
from fedsim.study.settings_files import read_toml, validate

ENDING = ".policy.toml"

_MOST_LINKS = 40  # in a row, as on Linux
_LONGEST = 2**16  # bytes of a policy
_RULE = re.compile(rf"^\s*({'|'.join(PolicyFile.model_fields)})\s*[=:]|^\s*\[peers]", re.MULTILINE)
_OTHER_SECTION = re.compile(r"^\s*\[(?!peers])", re.MULTILINE)
_POLICY_WORD = re.compile(r"pol[a-z]{0,2}c|pol[a-z]{0,2}y|ploic")  # with its usual typos


def policy_of(data: Path) -> PolicyFile:
    """Every policy that lies beside one of the file's names applies."""
    for name in names_of(data):
        _refuse_misnamed(name)
    return combined([_read(path) for path in policy_paths(data)])


def policy_of_named_file(data: Path) -> PolicyFile:
    """The same where no site is at work, so that an error has to name the file."""
    try:
        return policy_of(data)
    except InputError as error:
        raise InputError(f"File {data.name}: {error}") from None


def policy_paths(data: Path) -> list[Path]:
    """Those nearest to the file itself come first. A broken link counts, so that it is refused."""
    beside = (name.with_name(name.name + ENDING) for name in names_of(data))
    return [path for path in beside if os.path.lexists(path)]


def combined(policies: Sequence[PolicyFile]) -> PolicyFile:
    """The strictest of their rules, with the first secret and the first pins."""
    return PolicyFile(
        **dict(strictest(PolicyFile(), *policies)),
        secret=next((each.secret for each in policies if each.secret), None),
        peers=next((each.peers for each in policies if each.peers), {}),
    )


def names_of(data: Path) -> list[Path]:
    """From the file back along its symbolic links; and its hard links beside those, if they have a
    policy."""
    names = [data]
    while names[0].is_symlink() and len(names) < _MOST_LINKS:
        names.insert(0, names[0].parent / names[0].readlink())
    for policy in [each for name in names for each in _neighbours(name)]:
        other = policy.with_name(policy.name.removesuffix(ENDING) or policy.name)
        with suppress(OSError):
            if other != policy and other not in names and other.samefile(data):
                names.append(other)
    return names


def _neighbours(path: Path) -> Iterator[Path]:
    with suppress(OSError):
        yield from sorted(path.parent.iterdir())


def _read(path: Path) -> PolicyFile:
    try:
        return validate(PolicyFile, read_toml(path))
    except InputError as error:
        raise InputError(f"its policy {path.name} is wrong. {error}") from None


def _refuse_misnamed(data: Path) -> None:
    """A file of rules that is named for this one or as a policy, and is the policy of nothing."""
    stem = data.name.partition(".")[0].casefold()
    for path in _neighbours(data):
        name = path.name.casefold().lstrip(".")
        is_named = _POLICY_WORD.search(name) or re.match(rf"{re.escape(stem)}(?![a-z0-9])", name)
        is_own = path.name == data.name + ENDING
        if is_named and not is_own and not _belongs_to_a_file(path) and _holds_rules(path):
            raise InputError(
                f"the file {path.name} looks like a policy, but has a name under which none is "
                f"read. Rename it to {data.name}{ENDING} if it is for {data.name}, or else move it."
            )


def _belongs_to_a_file(path: Path) -> bool:
    """As its policy, as what that policy is a link to, or as an editor's copy of it."""
    owner, ending, _ = path.name.lstrip(".#").partition(ENDING)
    if ending and owner and all(path.with_name(x).exists() for x in (owner, owner + ENDING)):
        return True
    policies = (x for x in _neighbours(path) if x.name.endswith(ENDING) and x.is_symlink())
    return any(policy.resolve() == path.resolve() for policy in policies)


def _holds_rules(path: Path) -> bool:
    """A study file has such keys too, but under sections."""
    try:
        if not path.is_file() or path.stat().st_size > _LONGEST:
            return False
        text = path.read_bytes().replace(b"\0", b"").decode("ascii", errors="ignore")
    except OSError:
        return "policy" in path.name.casefold()
    return bool(_RULE.search(text)) and not _OTHER_SECTION.search(text)

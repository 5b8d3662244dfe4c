"""Event columns whose name says censoring, so that 1 may mean that there was no event."""

import re
from collections.abc import Collection
from typing import NamedTuple

from fedsim.study import remedies
from fedsim.tables.labels import fold

_CENSORING = re.compile(r"(os|pfs|dfs|efs|is)?(cnsr|cens(or(ed|ing)?|ur[a-zé]*|ura[dt]o)?|zens\w*)")


class NameDoubt(NamedTuple):
    """`text` is a clause, with its remedy. CDISC's standard fixes that a `CNSR` of 1 is censoring,
    so that name `refuses`. Other such names are used either way."""

    text: str
    refuses: bool


def doubt_about_study(name: str, event_values: Collection[str]) -> NameDoubt | None:
    if event_values or not _censoring_words(name):
        return None
    text = (
        f"the name of column '{name}' says censoring, so 1 may mean that there was no event. Under "
        "[variables] add `event_value = 0` if so, or else `event_value = 1`"
    )
    return NameDoubt(text, _is_cdisc(name))


def doubt_about_site(site: str, name: str, own: str, is_recoded: bool) -> NameDoubt | None:
    """`own` is the site's name for the study's column."""
    if is_recoded or _censoring_words(name) or not _censoring_words(own):
        return None
    line = remedies.recoding(site, name, {"0": "1", "1": "0"})
    text = (
        f"the name of its column '{own}' says censoring, unlike the study's '{name}'. If 1 means "
        f"that there was no event, {line}; or else recode each value to itself"
    )
    return NameDoubt(text, _is_cdisc(own))


def _is_cdisc(name: str) -> bool:
    return any(word.endswith("cnsr") for word in _censoring_words(name))


def _censoring_words(name: str) -> list[str]:
    words = re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    is_negated = {"not", "non", "un"} & set(words)
    return [] if is_negated else list(filter(_CENSORING.fullmatch, words))

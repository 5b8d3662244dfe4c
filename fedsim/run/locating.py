"""Finding a study's sites in its data, and where each gets its rows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, IntArray
from fedsim import limits
from fedsim.errors import DisclosureError, InputError, raise_all, suggestion
from fedsim.intake.loaders import FileLoader, FrameLoader
from fedsim.intake.policy_files import policy_of
from fedsim.intake.shaping.identifiers import number_patients
from fedsim.kernel.policy import Policy, strictest
from fedsim.study import remedies
from fedsim.study.columns import all_columns
from fedsim.study.data import DataSettings, FileSettings
from fedsim.study.schema import Study
from fedsim.tables.files import read_table, select
from fedsim.tables.labels import BLANKS, site_key, site_name
from fedsim.tables.table import FileOptions, OneSite

Frames: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]


class Located(NamedTuple):
    loaders: dict[str, FileLoader | FrameLoader]
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


COHORT = "cohort"
"""The name of the one site of a table without a site column."""


def find_loaders(study: Study, data: Frames | None) -> Located:
    located = _find_main_tables(study, data)
    loaders = {
        site: replace(loader, further=dict(_further_tables(study.data, site, loader)))
        for site, loader in located.loaders.items()
    }
    return located._replace(loaders=loaders)


def _find_main_tables(study: Study, data: Frames | None) -> Located:
    settings = study.data
    if isinstance(data, Mapping):
        if settings.merge:
            raise InputError("`data.merge` joins the sites of one table. Remove it, or give one.")
        return Located(
            {
                site_name(name): FrameLoader(rows, settings.of_site(name).decimal)
                for name, rows in data.items()
            }
        )
    if data is None and (settings.file is None) == (settings.files is None):
        raise InputError("Give one of `data.file`, for one table, and `data.files`.")
    if data is None and settings.files is not None:
        return Located(
            {
                name: FileLoader(path, _options(study, settings.of_site(name)))
                for name, path in settings.files.items()
            }
        )
    return _split_table(study, settings.site, data) if settings.site else _one_cohort(study, data)


def _one_cohort(study: Study, data: pd.DataFrame | None) -> Located:
    settings = study.data
    named = [*settings.targets, *settings.named_sources]
    if set(map(site_key, named)) - {COHORT}:
        raise InputError(
            "`data.site` is required where a study names sites in one table. Name the column that "
            "holds them; or to analyse the table as one cohort, remove the target and the sources."
        )
    if data is not None:
        return Located({COHORT: FrameLoader(data, settings.decimal)})
    assert settings.file is not None
    return Located({COHORT: FileLoader(settings.file, _options(study, settings))})


def _own_rows(data: DataSettings, site: str) -> OneSite | None:
    if data.site is None:
        return None
    members = next((x for name, x in data.merge.items() if site_key(name) == site_key(site)), [])
    return OneSite(data.site, (site, *members))


def _further_tables(
    data: DataSettings, site: str, main: FileLoader | FrameLoader
) -> Iterator[tuple[str, FileLoader | FrameLoader]]:
    """A site that `files` does not list has no such table."""
    own = data.of_site(site)
    for name, table in data.tables.items():
        options = FileOptions(
            table.encoding or own.encoding, table.decimal or own.decimal, table.sheet
        )
        if table.files is not None:
            files = {site_key(key): path for key, path in table.files.items()}
            if site_key(site) in files:
                yield name, FileLoader(files[site_key(site)], options)
        elif table.file is not None:
            rows = _own_rows(data, site)
            yield name, FileLoader(table.file, options, rows and rows._replace(is_optional=True))
        elif isinstance(main, FileLoader):
            yield name, replace(main, options=replace(options, sheet=table.sheet or own.sheet))
        else:
            yield name, main


def _options(study: Study, settings: FileSettings) -> FileOptions:
    is_private = study.privacy.epsilon is not None
    return FileOptions(settings.encoding, settings.decimal, settings.sheet, is_private)


def _policy_for_splitting(study: Study, file: Path) -> Policy:
    """A common file is read before any site starts, so its policy is heeded here too."""
    privacy = study.privacy
    try:
        policy = strictest(policy_of(file), privacy.policy)
        policy.require_privacy(privacy.epsilon, privacy.delta)
    except (InputError, DisclosureError) as error:
        raise type(error)(f"File {file.name}: {error}") from None
    return policy


def _split_table(study: Study, column: str, data: pd.DataFrame | None) -> Located:
    settings = study.data
    renamed = [name for own in settings.sites.values() for name in own.columns.values()]
    columns = list(dict.fromkeys([column, *all_columns(study), *renamed]))
    policy = study.privacy.policy
    if data is None:
        assert settings.file is not None
        policy = _policy_for_splitting(study, settings.file)
        table = read_table(settings.file, columns, _options(study, settings))
    else:
        table = select(data, columns, settings.decimal)
    if column not in table.frame:
        hint = suggestion(column, table.headers if len(table.frame.columns) else [])
        raise InputError(f"Column '{column}' is missing. Correct `data.site`.{hint}")
    names, place = _sites_of_rows(settings, table.frame[column])
    _require_distinct_identifiers(study, table.frame, place)
    loaders: dict[str, FileLoader | FrameLoader] = {
        name: FileLoader(settings.file, _options(study, settings), _own_rows(settings, name))
        if data is None and settings.file
        else FrameLoader(table.frame[place == index], ".")
        for index, name in enumerate(names)
    }
    return Located(loaders, *_report_siteless(table.frame, column, place < 0, policy.min_cell))


def _sites_of_rows(data: DataSettings, column: pd.Series) -> tuple[list[str], IntArray]:
    """The sites in natural order, as the study spells them, and each row's place among them."""
    named = {
        site_key(name): site_name(name)
        for names in (data.sites, data.targets, data.named_sources, data.merge)
        for name in names
    }
    codes, values = pd.factorize(column)
    if len(values) > 25 * limits.SITES or len(set(map(site_key, values))) > 5 * limits.SITES:
        raise InputError(
            f"Column '{data.site}' has far more than {limits.SITES} sites, the limit. Check "
            "`data.site`."
        )
    keys = _merged(data, list(values))
    spellings = dict(sorted(zip(keys, map(site_name, values), strict=True), reverse=True))
    found = {
        k: named.get(k, name) for k, name in spellings.items() if k in named or k not in BLANKS
    }
    if not found:
        raise InputError(f"No row has a site in column '{data.site}'. Check the table.")
    order = sorted(
        found,
        key=lambda k: [(len(p), p) if p.isdigit() else (99, p) for p in re.findall(r"\d+|\D+", k)],
    )
    place = np.array([order.index(key) if key in found else -1 for key in keys] + [-1])[codes]
    return [found[key] for key in order], place


def _merged(data: DataSettings, values: list[object]) -> list[str]:
    """The key of the site that each of the column's values belongs to."""
    keys = list(map(site_key, values))
    joins: dict[str, str] = {}
    problems = []
    for name, members in data.merge.items():
        for member in members:
            if site_key(member) not in keys:
                hint = suggestion(member, map(site_name, values))
                problems.append(
                    f"`data.merge` names site '{member}', which has no rows in column "
                    f"'{data.site}'.{hint or ' Remove it.'}"
                )
        for member in map(site_key, (name, *members)):
            if joins.setdefault(member, site_key(name)) != site_key(name):
                problems.append(f"`data.merge` has '{member}' in two groups. Keep it in one.")
    raise_all(problems)
    return [joins.get(key, key) for key in keys]


def _require_distinct_identifiers(study: Study, frame: pd.DataFrame, place: IntArray) -> None:
    """Where rows are matched on the identifier, two centres' patient 1 must not become one."""
    data = study.data
    identifier = study.variables.id
    if identifier not in frame or not (data.row_time or data.tables):
        return
    patient = number_patients(frame[identifier]).codes
    known = (patient >= 0) & (place >= 0)
    centre = number_patients(
        frame[data.site].astype(object).map(site_key, na_action="ignore")
    ).codes

    def pairs_with(codes: IntArray) -> int:
        return len(pd.unique((patient * (codes.max() + 1) + codes)[known]))

    problem = f"Different sites use the same values in column '{identifier}'"
    if pairs_with(centre) > pairs_with(place):
        raise InputError(f"{problem}, so `data.merge` would mix up their patients. Remove it.")
    if pairs_with(place) == len(pd.unique(patient[known])):
        return
    for name, table in data.tables.items():
        if table.file is None:
            continue
        wanted = [str(data.site), str(table.id or identifier)]
        if data.site not in read_table(table.file, wanted, _options(study, table)).frame:
            raise InputError(
                f"{problem}, and the table '{name}' has no column '{data.site}' to tell them "
                f"apart. Give each site its own, with `data.tables.{name}.files`."
            )


def _report_siteless(
    frame: pd.DataFrame, column: str, siteless: BoolArray, min_cell: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note, or a caution where the rows are many or may be a site such as North America."""
    cells = frame[siteless].astype(object).map(lambda x: "" if pd.isna(x) else str(x).strip())
    count = int((cells != "").any(axis=1).sum())
    if not count:
        return (), ()
    shown = count if count >= min_cell else f"Fewer than {min_cell}"
    text = f"{shown} rows with a blank in column '{column}' belong to no site and were left out."
    words = sorted(word for word in set(cells[column]) if word.isalpha())
    if words:
        line = remedies.site_table(words[0])
        return (), (f"{text} If '{words[0]}' is a site's name, add the line {line} to keep it.",)
    return ((), (text,)) if count > 0.05 * len(frame) else ((text,), ())

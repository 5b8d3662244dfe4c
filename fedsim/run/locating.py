"""Finding a study's sites in its data, and where each gets its rows."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, IntArray
from fedsim import limits
from fedsim.errors import InputError, suggestion
from fedsim.intake.loaders import FileLoader, FrameLoader, Loader
from fedsim.study import remedies
from fedsim.study.schema import DataSettings, FileSettings, Study
from fedsim.tables.files import read_table, select
from fedsim.tables.labels import BLANKS, site_key, site_name
from fedsim.tables.table import FileOptions

Frames: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]


class Located(NamedTuple):
    loaders: dict[str, Loader]
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def find_loaders(study: Study, data: Frames | None) -> Located:
    settings = study.data
    if isinstance(data, Mapping):
        return Located(
            {
                site_name(name): FrameLoader(rows, settings.of_site(name).decimal)
                for name, rows in data.items()
            }
        )
    if data is None and (settings.file is None) == (settings.files is None):
        raise InputError(
            "Give one of `data.file`, for a table with a site column, and `data.files`."
        )
    if data is None and settings.files is not None:
        return Located(
            {
                name: FileLoader(path, _options(settings.of_site(name)), name)
                for name, path in settings.files.items()
            }
        )
    return _split_table(study, data)


def _options(settings: FileSettings) -> FileOptions:
    return FileOptions(settings.encoding, settings.decimal, settings.sheet)


def _split_table(study: Study, data: pd.DataFrame | None) -> Located:
    settings = study.data
    column = study.data.site
    if column is None:
        raise InputError(
            "`data.site` is required with one table. Name the column that holds the sites."
        )
    renamed = [name for own in settings.sites.values() for name in own.columns.values()]
    columns = list(dict.fromkeys([column, *study.variables.columns, *renamed]))
    if data is None:
        assert settings.file is not None
        table = read_table(settings.file, columns, _options(settings))
    else:
        table = select(data, columns, settings.decimal)
    if column not in table.frame:
        hint = suggestion(column, table.headers if len(table.frame.columns) else [])
        raise InputError(f"Column '{column}' is missing. Correct `data.site`.{hint}")
    names, place = _sites_of_rows(settings, table.frame[column])
    loaders: dict[str, Loader] = {
        name: FileLoader(settings.file, _options(settings), name, column)
        if data is None and settings.file
        else FrameLoader(table.frame[place == index], ".")
        for index, name in enumerate(names)
    }
    return Located(loaders, *_report_siteless(table.frame, column, place < 0))


def _sites_of_rows(data: DataSettings, column: pd.Series) -> tuple[list[str], IntArray]:
    """The sites in natural order, as the study spells them, and each row's place among them."""
    lists = (data.sources, data.outcome_sources, data.mediator_sources, data.later_mediator_sources)
    named = {
        site_key(name): site_name(name)
        for names in (data.sites, [data.target], *lists)
        for name in names or []
        if name
    }
    codes, values = pd.factorize(column)
    if len(values) > 25 * limits.SITES or len(set(map(site_key, values))) > 5 * limits.SITES:
        raise InputError(
            f"Column '{data.site}' has far more than {limits.SITES} sites, the limit. Check "
            "`data.site`."
        )
    keys = [site_key(value) for value in values]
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


def _report_siteless(
    frame: pd.DataFrame, column: str, siteless: BoolArray
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note, or a caution where the rows are many or may be a site such as North America."""
    cells = frame[siteless].astype(object).map(lambda x: "" if pd.isna(x) else str(x).strip())
    count = int((cells != "").any(axis=1).sum())
    if not count:
        return (), ()
    text = f"{count} rows with a blank in column '{column}' belong to no site and were left out."
    words = sorted(word for word in set(cells[column]) if word.isalpha())
    if words:
        line = remedies.site_table(words[0])
        return (), (f"{text} If '{words[0]}' is a site's name, add the line {line} to keep it.",)
    return ((), (text,)) if count > 0.05 * len(frame) else ((text,), ())

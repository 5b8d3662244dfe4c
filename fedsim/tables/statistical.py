"""Files of Stata, SPSS and SAS, with their value labels and the values they call missing."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from fedsim.tables import encodings
from fedsim.tables.decimals import normalize_decimals
from fedsim.tables.labels import says_missing, tidy
from fedsim.tables.source import Source, require_extent
from fedsim.tables.table import FileOptions, Table, places_of

_CELLS_AT_ONCE = 500_000  # the reader holds each as an object
_MOST_PASSES = 20  # each may have to skip the rows before it


class Format(NamedTuple):
    name: str
    reader: str
    settings: Mapping[str, bool]


_SPSS = Format("an SPSS file", "read_sav", {"user_missing": True})
FORMATS = {
    ".dta": Format("a Stata file", "read_dta", {}),
    ".sav": _SPSS,
    ".zsav": _SPSS,
    ".sas7bdat": Format("a SAS file", "read_sas7bdat", {}),
    ".xpt": Format("a SAS transport file", "read_xport", {}),
}


def read(source: Source, ending: str, columns: Sequence[str], options: FileOptions) -> Table:
    """The file's own encoding comes first, since sites may differ; but SAS often misstates it."""
    import pyreadstat

    fallback = encodings.iconv_name(options.encoding or encodings.ASSUMED)
    attempts = [fallback] if options.encoding and ending == ".sas7bdat" else [None, fallback]
    kind = FORMATS[ending]
    with source.seekable() as stream:
        for encoding in attempts:
            reader = partial(getattr(pyreadstat, kind.reader), encoding=encoding, **kind.settings)
            try:
                table = _read_columns(reader, stream, columns)
            except (UnicodeError, pyreadstat.ReadstatError) as error:
                if isinstance(error, UnicodeError) or re.search("encoding|character", str(error)):
                    continue
                raise
            notes = (encodings.ASSUMED_NOTE,) if encoding and not options.encoding else ()
            frame = normalize_decimals(table.frame, options.decimal)
            return replace(table, frame=frame, notes=notes)
    raise encodings.not_encoded_as(options.encoding or encodings.ASSUMED)


def _read_columns(reader: Callable[..., Any], stream: BinaryIO, columns: Sequence[str]) -> Table:
    def read_part(**which: Any) -> Any:
        stream.seek(0)
        return reader(stream, **which)

    _, about = read_part(metadataonly=True)
    headers = about.column_names
    own_names = {name: headers[place] for name, place in places_of(columns, headers).items()}
    require_extent(about.number_rows or 0, len(own_names))
    step = max(_CELLS_AT_ONCE // max(len(own_names), 1), (about.number_rows or 0) // _MOST_PASSES)
    used = list(dict.fromkeys(own_names.values()))
    parts = list[pd.DataFrame]()
    rows = 0
    while used and rows == step * len(parts) and (not parts or rows != about.number_rows):
        parts.append(read_part(usecols=used, row_offset=rows, row_limit=step)[0])
        rows += len(parts[-1])
        require_extent(rows, len(used))
    whole = pd.concat([p for p in parts if len(p)] or parts, ignore_index=True) if parts else {}
    parts.clear()
    found = {}
    codes = {}
    blanked = {}
    for name, own in own_names.items():
        column = whole[own]
        labels = about.variable_value_labels.get(own, {})
        if about.readstat_variable_types[own] == "float":
            column = column.astype(np.float32)
        missing = _called_missing(column, labels, about.missing_ranges.get(own, ()))
        if missing.any():
            column = column.mask(missing)
            blanked[name] = missing
        found[name] = column
        # Value labels name categories, but partly labelled numbers stay numbers.
        if labels and column.dropna().isin(list(labels)).all():
            found[name] = column.map(labels).astype("category")
            codes[name] = column
    frame = pd.DataFrame(found, index=range(rows), copy=False)
    return Table(frame, tuple(map(tidy, headers)), (), codes, blanked)


def _called_missing(
    column: pd.Series, labels: Mapping[Any, str], declared: Sequence[Mapping[str, Any]]
) -> pd.Series:
    missing = column.isin([code for code, text in labels.items() if says_missing(text)])
    for span in declared:
        missing |= column.between(span["lo"], span["hi"])
    return missing

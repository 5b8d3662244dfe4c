"""Files of Stata, SPSS and SAS, with their value labels and the values they call missing."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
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
# Stata's display formats, and then the families of SAS's, each with any width.
_MOMENT = re.compile(r"%-?t[cC].*|(NLDATM\w*|DATETIME|DATEAMPM|MDYAMPM|[BE]8601D[TNXZ])[\d.]*")
_DATE = re.compile(
    r"%-?t?d.*|(NLDATE\w*|DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|WORDDAT[EX]|WEEKDAT[EX]|MONYY"
    r"|[BE]8601DA|IS8601DA|\w{3}DF(DD|DE|WDX|WKX)|JULIAN)[\d.]*"
)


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
                row_reader = _decoding_each_cell(reader, fallback) if options.row_by_row else reader
                table = _read_columns(row_reader, stream, columns, options)
            except (UnicodeError, pyreadstat.ReadstatError) as error:
                if isinstance(error, UnicodeError) or re.search("encoding|character", str(error)):
                    continue
                raise
            notes = (encodings.ASSUMED_NOTE,) if encoding and not options.encoding else ()
            frame = normalize_decimals(table.frame, options.decimal)
            return replace(table, frame=frame, notes=notes)
    raise encodings.not_encoded_as(options.encoding or encodings.ASSUMED)


def _decoding_each_cell(reader: Callable[..., Any], fallback: str) -> Callable[..., Any]:
    """A reader whose cells are each UTF-8 if they can be, and else in the file's own encoding."""

    def read_cells(stream: BinaryIO, usecols: Sequence[str] = (), **which: Any) -> Any:
        frame, about = reader(stream, metadataonly=True)
        if not usecols:
            return frame, about
        declared = encodings.python_name(about.file_encoding or fallback)
        own = encodings.python_name(fallback) if declared == "utf-8" else declared
        stream.seek(0)
        _, raw = reader(stream, metadataonly=True, encoding=encodings.BYTE_FOR_BYTE)
        names = dict(zip(raw.column_names, about.column_names, strict=True))
        used = [name for name in names if names[name] in usecols]
        stream.seek(0)
        frame, _ = reader(stream, usecols=used, encoding=encodings.BYTE_FOR_BYTE, **which)

        def decoded(cell: str) -> str:
            return encodings.decoded_alone(cell.encode(encodings.BYTE_FOR_BYTE), own)

        for name in (name for name in used if raw.readstat_variable_types[name] == "string"):
            frame[name] = frame[name].map(decoded, na_action="ignore")
        return frame.rename(columns=names), about

    return read_cells


def _read_columns(
    reader: Callable[..., Any], stream: BinaryIO, columns: Sequence[str], options: FileOptions
) -> Table:
    def read_part(**which: Any) -> Any:
        stream.seek(0)
        return reader(stream, **which)

    _, about = read_part(metadataonly=True)
    headers = about.column_names
    own_names = {name: headers[place] for name, place in places_of(columns, headers).items()}
    require_extent(about.number_rows or 0, len(own_names))
    step = max(_CELLS_AT_ONCE // max(len(own_names), 1), (about.number_rows or 0) // _MOST_PASSES)
    used = list(dict.fromkeys(own_names.values()))
    dates = _date_formats(about.original_variable_types.get(own) for own in used)
    parts = list[pd.DataFrame]()
    rows = 0
    while used and rows == step * len(parts) and (not parts or rows != about.number_rows):
        parts.append(read_part(usecols=used, row_offset=rows, row_limit=step, **dates)[0])
        rows += len(parts[-1])
        require_extent(rows, len(used))
    whole = pd.concat([p for p in parts if len(p)] or parts, ignore_index=True) if parts else {}
    parts.clear()
    series = {}
    for name, own in own_names.items():
        is_single = about.readstat_variable_types[own] == "float" and whole[own].dtype.kind == "f"
        series[name] = whole[own].astype(np.float32) if is_single else whole[own]
    labels = {name: about.variable_value_labels.get(own, {}) for name, own in own_names.items()}
    declared = {name: about.missing_ranges.get(own, ()) for name, own in own_names.items()}
    return with_value_labels(series, labels, declared, rows, tuple(map(tidy, headers)), options)


def _date_formats(formats: Iterable[str | None]) -> dict[str, list[str]]:
    """The reader knows the commonest by name, and gives any other date as a bare number."""
    used = sorted(set(filter(None, formats)))
    moments = [each for each in used if _MOMENT.fullmatch(each)]
    dates = [each for each in used if _DATE.fullmatch(each) and each not in moments]
    return {"extra_date_formats": dates, "extra_datetime_formats": moments}


def with_value_labels(
    columns: Mapping[str, pd.Series],
    labels: Mapping[str, Mapping[Any, str]],
    declared: Mapping[str, Sequence[Mapping[str, Any]]],
    rows: int,
    headers: tuple[str, ...],
    options: FileOptions,
) -> Table:
    """`labels`, and the ranges that are `declared` missing, are by column."""
    found = {}
    codes = {}
    blanked = {}
    for name, column in columns.items():
        own = labels.get(name, {})
        missing = _called_missing(column, own, declared.get(name, ()))
        if missing.any():
            column = column.mask(missing)
            blanked[name] = missing
        found[name] = column
        # Value labels name categories, but partly labelled numbers stay numbers.
        if own and options.row_by_row:
            found[name] = column.map(own).astype(object).where(column.isin(list(own)), column)
            codes[name] = column
        elif own and column.dropna().isin(list(own)).all():
            found[name] = column.map(own).astype("category")
            codes[name] = column
    return Table(pd.DataFrame(found, index=range(rows), copy=False), headers, (), codes, blanked)


def _called_missing(
    column: pd.Series, labels: Mapping[Any, str], declared: Sequence[Mapping[str, Any]]
) -> pd.Series:
    missing = column.isin([code for code, text in labels.items() if says_missing(text)])
    for span in declared:
        missing |= column.between(span["lo"], span["hi"])
    return missing

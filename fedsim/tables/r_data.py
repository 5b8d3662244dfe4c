"""R's own files: `.rds` holds one object, and `.rda` several. Nothing in them is run."""

import bz2
import lzma
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedsim.errors import InputError
from fedsim.tables import encodings
from fedsim.tables.decimals import normalize_decimals
from fedsim.tables.labels import fold, tidy
from fedsim.tables.source import Source, require_bytes, require_extent
from fedsim.tables.statistical import with_value_labels
from fedsim.tables.table import FileOptions, Table, places_of

ENDINGS = (".rds", ".rda", ".rdata")

_STEP = 2**24  # bytes
_PACKINGS = {b"BZh": bz2.open, b"\xfd7z": lzma.open}  # a source unpacks gzip itself
_DAYS_IN = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}
_LAST_DAY = 2_932_896  # 31 December 9999, which also stands for R's infinite date


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


class _Labelled(NamedTuple):
    """A column that R's package haven read from Stata, SPSS or SAS."""

    values: Any
    attributes: Mapping[str, Any]


def read(source: Source, ending: str, columns: Sequence[str], options: FileOptions) -> Table:
    """The whole file is parsed, whichever columns are wanted."""
    found = _objects(source, ending, options)
    found = {"": found} if isinstance(found, _Frame) else found
    objects = found.items() if isinstance(found, Mapping) else ()
    frames = {str(name): each.columns for name, each in objects if isinstance(each, _Frame)}
    frame = _choose(frames, columns, options.sheet)
    headers = list(frame)
    picked = {name: frame[headers[place]] for name, place in places_of(columns, headers).items()}
    series = {}
    labels = {}
    missing = {}
    for name, cells in picked.items():
        if isinstance(cells, _Labelled):
            labels[name], missing[name] = _labels_and_missing(cells.attributes)
            cells = cells.values
        if not isinstance(cells, list | dict) and np.ndim(cells) == 1:
            series[name] = _as_series(cells)
        elif columns:
            raise InputError(f"column '{name}' is a list or a matrix. Give each part a column.")
    rows = len(next(iter(series.values()), ()))
    require_extent(rows, len(series))
    table = with_value_labels(series, labels, missing, rows, tuple(map(tidy, headers)), options)
    return replace(table, frame=normalize_decimals(table.frame, options.decimal))


def _objects(source: Source, ending: str, options: FileOptions) -> Any:
    from rdata import conversion, parser

    constructors = {
        **conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _Frame(columns if isinstance(columns, Mapping) else {}),
        "Date": lambda days, _: _moments(_numbers(days) * 86400),
        "POSIXct": _local_moments,
        "difftime": lambda values, about: _numbers(values) * _DAYS_IN[str(about["units"][0])],
        "haven_labelled": _Labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class that it takes as the plain vector behind it
        parsed = parser.parse_data(_unpacked(source), extension=ending.replace("rdata", "rda"))
        fallback = encodings.python_name(options.encoding or "utf-8")
        if options.row_by_row:
            _decode_each_string(
                parsed.object, encodings.python_name(options.encoding or encodings.ASSUMED)
            )
        return conversion.convert(
            parsed, constructors, default_encoding=parsed.extra.encoding or fallback
        )


def _decode_each_string(root: Any, fallback: str) -> None:
    """In place and to UTF-8, so that one string in another encoding cannot stop the reading."""
    from rdata.parser import CharFlags, RObject, RObjectType

    waiting = [root]
    while waiting:
        found = waiting.pop()
        if isinstance(found, list | tuple):
            waiting += found
        elif isinstance(found, RObject) and found.info.type != RObjectType.CHAR:
            waiting += [found.value, found.attributes]
        elif isinstance(found, RObject) and found.value and not found.info.gp & CharFlags.LATIN1:
            found.value = encodings.decoded_alone(found.value, fallback).encode()
            found.info.gp = CharFlags.UTF8


def _unpacked(source: Source) -> bytes:
    with source.seekable() as stream:
        unpack: Any = _PACKINGS.get(stream.read(3))
        stream.seek(0)
        blocks = bytearray()
        with unpack(stream) if unpack else stream as plain:
            while block := plain.read(_STEP):
                blocks += block
                require_bytes(len(blocks))
    return bytes(blocks)


def _choose(
    frames: Mapping[str, Mapping[str, Any]], columns: Sequence[str], chosen: str | None
) -> Mapping[str, Any]:
    """The data frame that has the most wanted columns."""
    if not frames:
        raise InputError("it holds no data frame. Save one with R's `saveRDS` or `save`.")
    if chosen is not None and "" not in frames:
        if named := [frame for name, frame in frames.items() if fold(name) == fold(chosen)]:
            return named[0]
        raise InputError(
            f"it has no data frame '{chosen}'. Set `data.sheet` to one of {', '.join(frames)}."
        )
    wanted = set(map(fold, columns))
    matches = {name: len(wanted.intersection(map(fold, x))) for name, x in frames.items()}
    best = [name for name in frames if matches[name] == max(matches.values())]
    if len(best) > 1:
        raise InputError(
            f"its data frames '{best[0]}' and '{best[1]}' both fit the study. Name one with "
            "`data.sheet`, or for `fedsim init` with --sheet."
        )
    return frames[best[0]]


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _moments(seconds: np.ndarray) -> pd.Series:
    whole = np.round(seconds.clip(-_LAST_DAY * 86400.0, _LAST_DAY * 86400.0))
    moments = np.nan_to_num(whole).astype(np.int64).astype("datetime64[s]")
    return pd.Series(moments).mask(np.isnan(seconds))


def _local_moments(seconds: Any, about: Mapping[str, Any]) -> pd.Series:
    """On the clock of their own time zone, so that midnight stays on its day."""
    moments = _moments(_numbers(seconds))
    zone = str(next(iter(about.get("tzone", ())), "")) or "UTC"
    return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)


def _as_series(cells: Any) -> pd.Series:
    if isinstance(cells, np.ma.MaskedArray):
        is_numeric = cells.dtype.kind in "iuf"
        return pd.Series(
            _numbers(cells) if is_numeric else np.ma.filled(cells.astype(object), np.nan)
        )
    return pd.Series(cells if isinstance(cells, pd.Series | pd.Categorical) else np.asarray(cells))


def _labels_and_missing(about: Mapping[str, Any]) -> tuple[dict[Any, str], list[dict[str, Any]]]:
    """A named vector comes as a labelled array, or as a mapping from its names."""
    named = about.get("labels", {})
    if not isinstance(named, Mapping):
        named = named.to_series().to_dict() if hasattr(named, "to_series") else {}
    labels = {np.asarray(code).item(): str(text) for text, code in named.items()}
    spans = [(value, value) for value in about.get("na_values", ())]
    spans += [tuple(about["na_range"])] if "na_range" in about else []
    return labels, [{"lo": low, "hi": high} for low, high in spans]

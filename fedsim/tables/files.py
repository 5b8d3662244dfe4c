"""Opening a table of any supported format, and finding the wanted columns in it."""

import gzip
import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd

from fedsim import limits
from fedsim.errors import InputError
from fedsim.tables import text
from fedsim.tables.decimals import normalize_decimals
from fedsim.tables.labels import fold, tidy


@dataclass(frozen=True)
class FileOptions:
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """The wanted columns that a table has, under the study's names, and all of its headers."""

    frame: pd.DataFrame
    headers: tuple[str, ...]
    notes: tuple[str, ...] = ()
    codes: dict[str, dict[str, float]] = field(default_factory=dict)  # behind value labels


def read_table(path: Path, columns: Sequence[str], options: FileOptions) -> Table:
    """Read some columns, or all if none is named. A reader's own error text is never passed on."""
    wanted = set(map(fold, columns))
    try:
        raw = _contents(path)
        kind = Path(path.name.lower().removesuffix(".gz")).suffix
        separator, notes = "", list[str]()
        if kind in (".xlsx", ".xlsm", ".xls"):
            frame = _excel(raw, wanted, options.sheet)
        elif kind in (".parquet", ".pq"):
            frame = pd.read_parquet(io.BytesIO(raw))
            frame = frame.reset_index() if any(frame.index.names) else frame
        elif kind == ".dta":
            frame = _stata(raw)
        elif kind in (".sas7bdat", ".xpt"):
            frame = _sas(raw, kind, options.encoding)
        else:
            decoded, notes = text.decode(raw, options.encoding)
            frame, separator = text.parse(decoded, wanted)
        table = select(frame, columns, options.decimal, separator)
        return replace(table, notes=tuple(notes), codes=frame.attrs.get("codes", {}))
    except InputError as error:
        raise InputError(f"file {path.name}: {error}") from None
    except Exception as error:
        raise InputError(
            f"file {path.name} cannot be read ({type(error).__name__}). Check that it is whole, "
            "and that its name ends as its format does."
        ) from None


def select(
    frame: pd.DataFrame, columns: Sequence[str], decimal: str | None, separator: str = ""
) -> Table:
    """Pick columns whatever their letter case and spacing."""
    headers = tuple(map(tidy, frame.attrs.get("header", frame.columns)))
    present = list(map(fold, frame.columns))
    picked = {}
    for name in columns or filter(None, headers):
        if present.count(fold(name)) > 1:
            raise InputError(f"two columns are called '{name}'. Rename or remove one.")
        if fold(name) in present:
            picked[name] = frame.iloc[:, present.index(fold(name))].reset_index(drop=True)
    chosen = pd.DataFrame(picked, index=range(len(frame)))
    return Table(normalize_decimals(chosen, decimal, separator), headers)


def _contents(path: Path) -> bytes:
    too_big = (
        f"it is over the limit of {limits.FILE_BYTES >> 30} GB. Keep only the study's columns."
    )
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise InputError(too_big)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror} at {path}. Check the path under [data].") from None
    if raw.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(raw)) as stream:
            chunks = []
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                if len(chunks) * 2**24 > limits.FILE_BYTES:
                    raise InputError(too_big)
        raw = b"".join(chunks)
    if not raw.strip():
        raise InputError("it is empty. Give a table with a header and rows.")
    return raw


def _excel(raw: bytes, wanted: set[str], sheet: str | None) -> pd.DataFrame:
    """Look at the top of each sheet, and read only the one that has the study's columns."""
    from python_calamine import CalamineError

    with pd.ExcelFile(io.BytesIO(raw), engine="calamine") as book:
        read = partial(book.parse, header=None, dtype=object, na_filter=False)
        names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
        if not names:
            raise InputError(f"it has no sheet '{sheet}'. Correct `data.sheet`.")
        headers, unreadable = {}, []
        for name in names:
            try:
                top = read(name, nrows=text.HEADER_SEARCH).to_numpy().tolist()
            except CalamineError:
                unreadable.append(name)
                continue
            if top:
                headers[name] = text.find_header(top, wanted)
        most = max((header.matches for header in headers.values()), default=0)
        if unreadable and not (most or (headers and not wanted)):
            raise InputError(
                f"sheet '{unreadable[0]}' is damaged, or has a cell far outside its table. Copy "
                "the table to a new sheet."
            )
        best, *others = (name for name, header in headers.items() if header.matches == most)
        if others and most:
            raise InputError(
                f"sheets '{best}' and '{others[0]}' both fit the study. Set `data.sheet`."
            )
        cells, row = read(best), headers[best].row
    body = cells.iloc[row + 1 :].set_axis(cells.iloc[row].tolist(), axis=1)
    return body[body.map(tidy).ne("").any(axis=1)]


def _stata(raw: bytes) -> pd.DataFrame:
    """Value labels name categories, but partly labelled numbers stay numbers."""
    frame, codes = pd.read_stata(io.BytesIO(raw), convert_categoricals=False), {}
    for name, column in pd.read_stata(io.BytesIO(raw)).items():
        labelled = isinstance(column.dtype, pd.CategoricalDtype)
        if labelled and all(isinstance(level, str) for level in column.cat.categories):
            codes[fold(name)] = frame[name].groupby(column, observed=True).first().to_dict()
            frame[name] = column
    frame.attrs["codes"] = codes
    return frame


def _sas(raw: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read = pyreadstat.read_xport if kind == ".xpt" else pyreadstat.read_sas7bdat
    return pd.DataFrame(read(io.BytesIO(raw), encoding=encoding)[0])

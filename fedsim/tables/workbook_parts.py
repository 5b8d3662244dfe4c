"""Two facts of an Excel workbook that its reader does not give: its first date, and any formula
that has no stored value."""

import re
import zipfile
from collections.abc import Iterator
from posixpath import join, normpath
from typing import IO, BinaryIO
from xml.etree import ElementTree

DAYS_FROM_1900_TO_1904 = 1462

_WORKBOOK = "xl/workbook.xml"
_HEAD = 2**20  # bytes, within which a binary workbook's global records lie
# The records that say 1904: of an .xls file, followed by its next one; and of an .xlsb file.
_XLS_1904 = re.compile(rb"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00")
_XLSB_PROPERTIES = re.compile(rb"\x99\x01.(.)", re.DOTALL)


def counts_from_1904(stream: BinaryIO) -> bool:
    if not zipfile.is_zipfile(stream):
        stream.seek(0)
        return _XLS_1904.search(stream.read(_HEAD)) is not None
    with zipfile.ZipFile(stream) as archive:
        if _WORKBOOK in archive.namelist():
            settings = ElementTree.fromstring(archive.read(_WORKBOOK)).find("{*}workbookPr")
            return settings is not None and settings.get("date1904") in ("1", "true")
        if "xl/workbook.bin" in archive.namelist():
            flags = _XLSB_PROPERTIES.search(archive.read("xl/workbook.bin"))
            return flags is not None and bool(flags[1][0] & 1)
    return False


def columns_with_bare_formulas(stream: BinaryIO, sheet: str) -> set[int]:
    """Counted from 0. Programs other than Excel write formulas without working them out."""
    if not zipfile.is_zipfile(stream):
        return set()
    with zipfile.ZipFile(stream) as archive:
        if _WORKBOOK not in archive.namelist():
            return set()
        with archive.open(_path_of(archive, sheet)) as part:
            return set(map(_column_number, _bare_formulas(part)))


def _path_of(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read(_WORKBOOK)).findall("{*}sheets/{*}sheet")
    own = next(each for each in sheets if each.get("name") == sheet)
    link = next(value for key, value in own.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return normpath(join("/xl", target)).lstrip("/")


def _bare_formulas(part: IO[bytes]) -> Iterator[str]:
    """The address of each. One that gives empty text has a value, and says so by its type."""
    for _, element in ElementTree.iterparse(part):
        if element.tag.endswith("}row"):
            for cell in element:
                is_bare = cell.find("{*}f") is not None and not cell.findtext("{*}v")
                if is_bare and cell.get("t") != "str":
                    yield cell.get("r", "")
            element.clear()


def _column_number(address: str) -> int:
    number = 0
    for letter in filter(str.isalpha, address):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1

"""Which encoding a file's text has, and that encoding's name for each reader."""

import codecs
import re

from fedsim.errors import InputError

UNDECODED = "\U0010fffd"
"""Stands for bytes that do not decode. They matter only in the columns that are used."""

MARK_UNDECODED = "fedsim.mark"
BYTE_FOR_BYTE = "ISO-8859-1"  # reads any bytes, and gives them back
ASSUMED = "cp1252"
ASSUMED_NOTE = (
    "its file is not UTF-8 and was read as Windows-1252; if that is wrong, set `data.encoding`"
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_NAMES = {  # as SAS and Windows spell them, without punctuation
    "ansi": "cp1252",
    "wlatin1": "cp1252",
    "wlatin2": "cp1250",
    "wcyrillic": "cp1251",
}

codecs.register_error(MARK_UNDECODED, lambda error: (UNDECODED, error.end))


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's byte-order mark declares, if it has one."""
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def evident_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes settle, if they do."""
    if marked := marked_encoding(head):
        return marked
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decoded_alone(raw: bytes, fallback: str) -> str:
    """As UTF-8 if it is that, and whatever any other text is."""
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode(fallback, errors="replace")


def python_name(spelling: str) -> str:
    bare = re.sub(r"[^a-z0-9]", "", spelling.lower())
    numbered = re.sub(r"^iso8859", "iso8859-", re.sub(r"^win(dows)?(?=\d)", "cp", bare))
    for name in (_OTHER_NAMES.get(bare, spelling), numbered):
        try:
            b"".decode(name)
            return codecs.lookup(name).name
        except LookupError:
            continue
    raise InputError(
        f"`data.encoding` is '{spelling}', which names no encoding. Use one such as "
        '"utf-8", "latin-1" or "windows-1252".'
    )


def iconv_name(spelling: str) -> str:
    """For the reader of SAS, SPSS and Stata files."""
    name = python_name(spelling).upper().replace("ISO8859", "ISO-8859")
    return name.replace("EUC_", "EUC-").replace("MAC-ROMAN", "MACINTOSH")


def not_encoded_as(name: str) -> InputError:
    return InputError(f"it is not {name} text. Save it as UTF-8, or set `data.encoding`.")

"""One spelling for each header, label and number."""

import re
import unicodedata

BLANKS = frozenset({"", "na", "n/a", "nan", "null", ".", "#n/a", "<na>", "nat"})
LARGEST = 1e150  # whose square is still finite
TRUTHS = {"yes": "1", "y": "1", "true": "1", "no": "0", "n": "0", "false": "0"}

_MISSING = re.compile(
    r"(system |user )?missing( value| data)?|unknown|unk|refused|do(n.?t| not) know"
    r"|no (answer|data)"
    r"|not (known|recorded|available|stated|reported|measured|assessed|answered|done)"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_PLAIN: dict[int, int | None] = {  # without invisible marks, and with full-width forms narrowed
    **dict.fromkeys(map(ord, "\ufeff\u200b")),
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
}


def tidy(value: object) -> str:
    """A value as text, without stray spaces."""
    text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.split())


def fold(value: object) -> str:
    """Text for comparing: stray spaces and letter case make no difference."""
    return tidy(value).casefold().replace("\u2212", "-")


def as_number(text: str) -> float | None:
    """The finite number that folded text spells, if any."""
    number = float(text) if _NUMBER.fullmatch(text) else None
    return number if number is not None and abs(number) < LARGEST else None


def number_label(number: float) -> str:
    return str(int(number)) if float(number).is_integer() else repr(float(number))


def site_name(value: object) -> str:
    """A site's name as it is shown: 1.0 becomes 1."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", tidy(value))


def site_key(value: object) -> str:
    return fold(site_name(value))


def label(value: object) -> str:
    """A category's one spelling: 1.0, yes and TRUE all become "1"."""
    text = fold(value)
    number = as_number(text)
    return TRUTHS.get(text, text) if number is None else number_label(number)


def says_missing(text: object) -> bool:
    """Whether a label is one such as "Unknown" or "not recorded"."""
    return _MISSING.fullmatch(fold(text).replace("_", " ").strip("()[]<>.")) is not None

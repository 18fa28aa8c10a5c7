"""What the text of a cell or a column's name says, and the error for text that cannot be read."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

# MERGED: The reader's error, and the pieces of its one-line messages.


class TableError(ValueError):
    """A file cannot be read as a table. The message names the file, the cause and the remedy."""


def option(keyword: str, example: str | None = None) -> str:
    """An option as Python and the command line each spell it."""
    flag = "--" + keyword.replace("_", "-")
    if example is None:
        return f"{keyword}= ({flag})"
    return f"{keyword}={example!r} ({flag} {example!r})"


def quoted(text: str) -> str:
    """Text from the file, made short and safe to print on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str], most: int = 40) -> str:
    shown = [quoted(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


# MERGED: Sizes past which a file is refused, so that a mistake cannot exhaust memory.


FILE_BYTES = 500_000_000
LINE_CHARACTERS = 1_000_000
CELLS = 100_000_000


def check_bytes(size: int) -> None:
    if size > FILE_BYTES:
        raise TableError(
            f"it holds more than the limit of {FILE_BYTES:,} bytes. "
            "Split it by station, or convert it to NetCDF."
        )


def check_cells(count: int, what: str) -> None:
    if count > CELLS:
        raise TableError(
            f"{what} make more than the limit of {CELLS:,} cells. "
            "Split it by station, or convert it to NetCDF."
        )


# MERGED: What the text of one cell is: a number, a word for a missing value, or a gap made here.


MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "no data", "nodata"}
MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
# A gap holds its reason, after a code point that Unicode keeps for a program's own use.
_EXPECTED, _UNEXPECTED = _GAP_MARKS = "\ufdd0", "\ufdd1"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{SPACERS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?ai:inf|infinity))")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark


def gap(reason: str, *, expected: bool = False) -> str:
    """The text in place of a value that is not to be used. The reason follows a count.

    A gap is expected if the caller asked for it or the file declares it; others are warned of.
    """
    return (_EXPECTED if expected else _UNEXPECTED) + reason


def code_gap(code: float | str, *, expected: bool = False) -> str:
    shown = repr(code) if isinstance(code, str) else f"{code:.10g}"
    return gap(f"with the missing code {shown}", expected=expected)


def is_gap(text: str) -> bool:
    return text.startswith(_GAP_MARKS)


def is_expected(gap_text: str) -> bool:
    return gap_text.startswith(_EXPECTED)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING or text.startswith(_GAP_MARKS)


def is_number(text: str) -> bool:
    return bool(NUMBER["."].fullmatch(text) or NUMBER[","].fullmatch(text))


def plain_number(text: str) -> float:
    """The value of a flag or a code, which has no thousands separator; NaN for other text."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty, or only a rule such as ``-----``."""
    return not re.search(r"[^\s=+|#_-]", "".join(cells))


def count_digits(text: str) -> int:
    return sum(map(str.isdigit, text))


# MERGED: What the name of a column says: its part in a date, and its units.


_ROLES = {
    "date": "date dates datetime timestamp date/time date_time time_stamp valid_time datum fecha "
    "data dato yyyymmdd yyyy-mm-dd obs_date ob_date mess_datum",
    "year": "year years yr yyyy yy année annee jahr año anno ano jaar år rok vuosi",
    "month": "month mon mo mnth mth mois monat mes mês mese maand månad måned",
    "day": "day dd dy jour tag día dia giorno dag",
    "day_of_year": "doy yday day_of_year dayofyear",
    "hour": "time hour hr hh hhmm hh:mm heure stunde uhrzeit zeit hora tid tijd uur ora",
    "minute": "minute",
    "second": "second",
}
ROLES = {name: role for role, names in _ROLES.items() for name in names.split()}

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
# A list, since brackets hold much else: "Longitude (x)", "Amos (QC)", "Rain (corrected)".
# "days" and the like are not on it, because xarray would decode such values as durations.
_SYMBOL = (
    r"(?:[kcm]?m|in|inch|inches|ft|s|h|hr|d|day|K|°[CF]|deg_?[CF]|[hk]?Pa|mbar|[kmuµμ]?g|[kM]?[WJ]"
    r"|[lL]|pp[mb]|%|knots?)(?:\^?-?[1-3]|[²³])?"
)
_UNITS = re.compile(rf"(?:0\.0*1 )?{_SYMBOL}(?:[ ./]{_SYMBOL}){{0,3}}")
_UNIT_WORDS = {
    "mm": "millimetres|millimeters|millimetre|millimeter",
    "cm": "centimetres|centimeters|centimetre|centimeter",
    "m": "metres|meters|metre|meter",
    "ft": "feet",
    "m/s": "metres per second|meters per second|meter per second|meter per sekund",
    "m3/s": "cumecs",
    "ft3/s": "cfs",
    "degC": "celsius|degree c|degrees c|deg c|degree celsius|degrees celsius",
    "hPa": "hectopascal|hektopascal",
}
_SYMBOLS = {word: symbol for symbol, words in _UNIT_WORDS.items() for word in words.split("|")}
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mei mag maj|jun jui giu|jul jui lug|"
    "aug aou ago|sep set|oct okt out ott|nov|dec dez dic des"
)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def bare_name(name: str) -> str:
    """The name in lower case, without what it has in brackets at its end."""
    return folded(_BRACKETED.sub("", name))


def time_role(name: str) -> str | None:
    return ROLES.get(re.sub(r"_(utc|gmt|lst|local)$", "", bare_name(name).replace(" ", "_")))


def hints_at_time(name: str) -> bool:
    """Whether a name that has no role could still be that of the dates, as Obs_time could."""
    return bool(re.search(r"dat[aeu]|time|zeit|fecha|stamp|period|when|year|_dt$", folded(name)))


def month_named(name: str, month: int) -> bool:
    """Whether this is the name of a month, from 0, in one of the languages of western Europe."""
    letters = unicodedata.normalize("NFD", bare_name(name)).encode("ascii", "ignore").decode()
    return letters.rstrip(".").isalpha() and letters[:3] in _MONTH_NAMES.split("|")[month].split()


def plain_name(name: str) -> str:
    """The name in lower case, without units, and with underscores between its words."""
    return re.sub(r"[ .-]+", "_", bare_name(name))


def units_in(text: str) -> str | None:
    """The units in brackets at the end of a header."""
    bracketed = _BRACKETED.search(text)
    return as_units(bracketed[1]) if bracketed else None


def as_units(text: str) -> str | None:
    text = text.strip("()[] ")
    return text if _UNITS.fullmatch(text) else _SYMBOLS.get(text.lower())


# MERGED: Many short ASCII texts in one array, since a string for each costs more than parsing them.


Bytes = NDArray[np.uint8]


class PackedTexts(Sequence[str]):
    def __init__(self, characters: Bytes) -> None:
        self.characters = characters  # a row for each text, padded with zeros to a multiple of 8
        self.array = characters.view(f"S{characters.shape[1]}")[:, 0]

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return list(map(bytes.decode, self.array[index].tolist()))
        return str(self.array[index].decode())

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), 2000):
            yield from self[start : start + 2000]


def characters_of(texts: Sequence[str], longest: int) -> Bytes | None:
    """The texts as rows of character codes, unless one is too long or is not ASCII."""
    if isinstance(texts, PackedTexts):
        return texts.characters
    if (length := max(map(len, texts))) > longest or not "".join(texts).isascii():
        return None
    return np.array(texts, f"S{length // 8 * 8 + 8}").view(np.uint8).reshape(len(texts), -1)


def initials(texts: Sequence[str]) -> NDArray[np.unsignedinteger]:
    """The codes of each text's first two characters; 0 where it has none."""
    if isinstance(texts, PackedTexts):
        return texts.characters[:, :2]
    return np.array(texts, "U2").view(np.uint32).reshape(-1, 2)


def starts_as_number(texts: Sequence[str]) -> NDArray[np.bool_]:
    """Whether each starts with a digit, or a minus and a digit."""
    first, second = initials(texts).T
    return np.asarray(np.where(first == ord("-"), second, first) - ord("0") < 10)

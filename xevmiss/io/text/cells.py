"""What the text of one cell says: a number, a missing value, or the name of a column.

Cells stay text until the last step of reading. A value that is rejected on the way, say for its
quality flag, is replaced by a text that holds the reason (see `gap`), so that the reader can say at
the end what it left out and why.

The reader's error and its limits on size are here too, since every step uses them.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from xevmiss.io.archives import is_archive, read_packed
from xevmiss.io.files import DamagedFile

# A file is refused past these sizes, so that a mistake cannot exhaust memory.
FILE_BYTES = 500_000_000
LINE_CHARACTERS = 1_000_000
CELLS = 100_000_000


class TableError(ValueError):
    """A file cannot be read as a table. The message names the file, the cause and the remedy."""


def quote(text: str) -> str:
    """Quote text from the file, so that it is short and safe to print on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def quote_all(names: Iterable[str], most: int = 40) -> str:
    shown = [quote(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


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


def read_bytes(path: Path) -> bytes:
    """Read a whole file, or the one in an archive, unless it is over the limit."""
    try:
        check_bytes(path.stat().st_size)
        if is_archive(path):
            content = read_packed(path, FILE_BYTES + 1)
        else:
            with path.open("rb") as file:
                content = file.read(FILE_BYTES + 1)  # a pipe does not report its size
    except DamagedFile as error:
        raise TableError("it" + str(error).removeprefix(str(path))) from error
    except OSError as error:
        raise TableError(f"cannot open it ({error.strerror}). Check the path.") from error
    check_bytes(len(content))
    return content


# Numbers, missing values and gaps


MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "no data", "nodata"}
MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
# Besides the point and the comma, these may separate thousands.
SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
# The text of a gap starts with one of these code points, which Unicode keeps out of real text.
_EXPECTED, _UNEXPECTED = _GAP_MARKS = "\ufdd0", "\ufdd1"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{SPACERS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?ai:inf|infinity))")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark


def is_number(text: str) -> bool:
    return bool(NUMBER["."].fullmatch(text) or NUMBER[","].fullmatch(text))


def plain_number(text: str) -> float:
    """Parse a flag or a code, which has no thousands separator. Other text gives NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def is_missing(text: str) -> bool:
    return text.lower() in MISSING or text.startswith(_GAP_MARKS)


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty, or only a rule such as ``-----``."""
    return not re.search(r"[^\s=+|#_-]", "".join(cells))


def count_digits(text: str) -> int:
    return sum(map(str.isdigit, text))


def gap(reason: str, *, expected: bool = False) -> str:
    """Return the text that stands in for a rejected value.

    The reason is worded to follow a count, as in "12 flagged as suspect". A gap is expected if the
    caller asked for it or the file declares it. The others are warned of.
    """
    return (_EXPECTED if expected else _UNEXPECTED) + reason


def code_gap(code: float | str, *, expected: bool = False) -> str:
    shown = repr(code) if isinstance(code, str) else f"{code:.10g}"
    return gap(f"with the missing code {shown}", expected=expected)


def is_gap(text: str) -> bool:
    return text.startswith(_GAP_MARKS)


def is_expected(gap_text: str) -> bool:
    return gap_text.startswith(_EXPECTED)


# The names of columns


# The names, in several languages, of the columns that hold a date or a part of one.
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
# The first three letters of each month in the languages of western Europe.
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mei mag maj|jun jui giu|jul jui lug|"
    "aug aou ago|sep set|oct okt out ott|nov|dec dez dic des"
)

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")

# Each byte that is not UTF-8 is read as Windows-1252. Deciding for the whole file would let one
# such byte garble the other lines, and so split a station in two.
STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, *range(1253, 1259), 850, 852, 866, 874)]
_CODE_PAGES += ["iso8859-2", "koi8-r", "mac-roman", "cp932", "gbk", "cp949", "cp950"]


def fold_name(name: str) -> str:
    """Make a name comparable, whatever its letter case, spacing and way of writing accents."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def bare_name(name: str) -> str:
    """The name in lower case, without what it has in brackets at its end."""
    return fold_name(_BRACKETED.sub("", name))


def plain_name(name: str) -> str:
    """The name in lower case, without units, and with underscores between its words."""
    return re.sub(r"[ .-]+", "_", bare_name(name))


def garbled_spellings(name: str) -> Iterator[str]:
    """Yield what a name would be read as if it had been saved in another common code page."""
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            yield name.encode(code_page).decode("utf-8", "surrogateescape").translate(STRAY_BYTES)


def time_role(name: str) -> str | None:
    """The part of a date, such as "year", that a column of this name holds, if any."""
    return ROLES.get(re.sub(r"_(utc|gmt|lst|local)$", "", bare_name(name).replace(" ", "_")))


def hints_at_time(name: str) -> bool:
    """Whether a name that has no role could still be that of the dates, as Obs_time could."""
    return bool(re.search(r"dat[aeu]|time|zeit|fecha|stamp|period|when|year|_dt$", fold_name(name)))


def is_month_name(name: str, month: int) -> bool:
    """Whether this is a name of the given month, where January is 0."""
    letters = unicodedata.normalize("NFD", bare_name(name)).encode("ascii", "ignore").decode()
    return letters.rstrip(".").isalpha() and letters[:3] in _MONTH_NAMES.split("|")[month].split()


# Units


# Only these symbols count as units, since brackets hold much else: "Longitude (x)", "Amos (QC)".
# "days" and the like are left out, because xarray would decode such values as durations.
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


def units_in(text: str) -> str | None:
    """The units in brackets at the end of a header."""
    bracketed = _BRACKETED.search(text)
    return as_units(bracketed[1]) if bracketed else None


def as_units(text: str) -> str | None:
    """The symbol of the units that a text names, or None if it names none."""
    text = text.strip("()[] ")
    return text if _UNITS.fullmatch(text) else _SYMBOLS.get(text.lower())

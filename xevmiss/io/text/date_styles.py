"""The ways in which one date can be written."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from functools import lru_cache, partial


@dataclass(frozen=True)
class Style:
    """Calling it parses one date. Its pattern says where the parts are, to parse many at once."""

    parse: Callable[[str], datetime | None]
    pattern: re.Pattern[str] | None

    def __call__(self, text: str) -> datetime | None:
        return self.parse(text)


_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02}")
}
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)"
_MONTH, _MONTH_NAME = r"(?P<month>\d\d?)", r"(?P<month>[a-z]{3,9})\.?"
_ANY_MONTH = r"(?P<month>\d\d?|[a-z]{3,9})"
_CLOCK = (
    r"(?P<hour>\d\d|\d(?!\d))(?:[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_THEN_CLOCK = rf"(?:(?:[t_:-]|,? +){_CLOCK})?"
_DIRECTIVES = {"Y": "year", "m": "month", "d": "day", "H": "hour", "M": "minute", "S": "second"}
_DECIMAL = re.compile(r"-?\d{1,3}[.,]\d{1,3}")
GROUPED_YEAR = re.compile(r"1[,.' ][5-9]\d\d|2[,.' ][01]\d\d")  # as a spreadsheet may show it
_FLAGS = re.IGNORECASE | re.ASCII
_TRAILING_CLOCK = re.compile(rf"[ t]{_CLOCK}$", _FLAGS)
TWO_DIGIT_YEAR = re.compile(rf"\d\d?([-/. ]){_ANY_MONTH}\1\d\d{_THEN_CLOCK}", _FLAGS)


def month_number(text: str) -> int:
    return _MONTHS[text.lower()]


def _parse(pattern: re.Pattern[str], text: str) -> datetime | None:
    if not (match := pattern.fullmatch(text)):
        return None
    parts = match.groupdict()
    try:
        month = month_number(parts.get("month", "1"))
        date = datetime(int(parts["year"]), month, int(parts.get("day", 1)))
        if "yday" in parts:
            date += timedelta(int(parts["yday"]) - 1)
        return _at_clock(date, parts) if date.year == int(parts["year"]) else None
    except (KeyError, ValueError, OverflowError):
        return None


def _at_clock(date: datetime, parts: dict[str, str]) -> datetime:
    if not parts.get("hour"):
        return date
    hour, minute, second = (
        int(parts["hour"]),
        int(parts["minute"] or 0),
        float(parts["second"] or 0),
    )
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError("no such time of day")
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    moment = date + timedelta(0, 3600 * hour + 60 * minute + second)
    return moment.replace(tzinfo=_zone(parts["zone"])) if parts["zone"] else moment


def _zone(text: str) -> timezone:
    digits = "".join(filter(str.isdigit, text)).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if text.startswith("-") else offset)


def _style(pattern: str) -> Style:
    compiled = re.compile(pattern, _FLAGS)
    return Style(partial(_parse, compiled), compiled)


DAY_FIRST = _style(rf"{_DAY}[-/. ] ?{_MONTH}[-/. ] ?{_YEAR}{_THEN_CLOCK}")
MONTH_FIRST = _style(rf"{_MONTH}[-/. ] ?{_DAY}[-/. ] ?{_YEAR}{_THEN_CLOCK}")
DAY_OF_YEAR = _style(rf"{_YEAR}-(?P<yday>\d{{1,3}}){_THEN_CLOCK}")
YEAR = _style(rf"{_YEAR}(?:[.,]0+)?")
COMPACT = _style(rf"(?P<year>[1-9]\d{{3}})(?P<month>\d\d)(?P<day>\d\d)(?:(?:[t_:-]| *){_CLOCK})?")
COMPACT_MONTH = _style(r"(?P<year>[12]\d{3})(?P<month>\d\d)")
# No number is written in one of these ways.
PUNCTUATED = [
    _style(rf"{_YEAR}[-/. ]{_ANY_MONTH}[-/. ]{_DAY}{_THEN_CLOCK}"),
    DAY_FIRST,
    MONTH_FIRST,
    _style(rf"{_DAY}\.?[-/ ]?{_MONTH_NAME}[-/ ]?{_YEAR}{_THEN_CLOCK}"),
    _style(rf"{_MONTH_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}{_THEN_CLOCK}"),
    _style(rf"{_YEAR}[-/]{_ANY_MONTH}"),
    _style(rf"{_ANY_MONTH}[-/ ]{_YEAR}"),
]
STYLES = [*PUNCTUATED, COMPACT, COMPACT_MONTH, YEAR]


@lru_cache(16)
def formatted(date_format: str) -> Style:
    """The style of a ``strptime`` format, which need not describe the time of day."""

    def parse(text: str) -> datetime | None:
        try:
            return datetime.strptime(text, date_format)
        except ValueError:
            return parse_with_clock(text)

    def parse_with_clock(text: str) -> datetime | None:
        if re.search("%[HIX]", date_format) or not (clock := _TRAILING_CLOCK.search(text)):
            return None
        try:
            date = datetime.strptime(text[: clock.start()].strip(), date_format)
            return _at_clock(date, clock.groupdict())
        except (ValueError, OverflowError):
            return None

    return Style(parse, _pattern_of(date_format))


def _pattern_of(date_format: str) -> re.Pattern[str] | None:
    """The pattern of a format that has only numbers, each in a place that its length decides."""
    pieces = re.split("%(.)", date_format)
    if not set(pieces[1::2]) <= set(_DIRECTIVES) or re.search(r"\d", date_format):
        return None
    digits = r"\d\d?" if all(pieces[2:-1:2]) else r"\d\d"
    parts = {letter: rf"(?P<{name}>{digits})" for letter, name in _DIRECTIVES.items()}
    parts["Y"] = _YEAR
    pattern = "".join(parts[p] if i % 2 else re.escape(p) for i, p in enumerate(pieces))
    clock = "" if set("HMS") & set(pieces[1::2]) else rf"(?:[ t]{_CLOCK})?"
    return re.compile(pattern + clock, _FLAGS)


@lru_cache(20_000)
def date_likeness(text: str, date_format: str | None) -> int:
    """2 for what can only be a date, 1 for a date that could be a number, otherwise 0."""
    if date_format and formatted(date_format)(text):
        return 1 if text.isdigit() else 2
    if GROUPED_YEAR.fullmatch(text):
        return 1
    if not 4 <= len(text) <= 60 or _DECIMAL.fullmatch(text):
        return 0
    if not text.isdigit() and (TWO_DIGIT_YEAR.fullmatch(text) or any(s(text) for s in PUNCTUATED)):
        return 2
    if COMPACT(text):
        return 1 if text.isdigit() else 2
    return int(bool(YEAR(text) or COMPACT_MONTH(text)))

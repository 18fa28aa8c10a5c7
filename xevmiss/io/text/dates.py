"""Parse a column of texts as times, in the one style that fits all of it.

The style is chosen for the whole column and never row by row, so 01/02/2001 cannot be day-first on
one line and month-first on the next. If both readings fit, the caller must say which is meant.

Long columns are parsed in bulk. Texts that differ only in their digits have the same shape, with
their parts in the same places, so one match of the style's pattern serves them all. Any unusual
text is parsed singly, with the same result.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xevmiss.io.text.cells import TableError, count_digits
from xevmiss.io.text.packed import characters_of
from xevmiss.io.text.table import Column, Integers, Mask, group_rows

# How much a text looks like a date. 1987 and 20010113 could also be numbers.
NOT_A_DATE, DATE_OR_NUMBER, DATE = 0, 1, 2

FEWEST_IN_BULK = 30  # Fewer texts of one shape than this are parsed singly.
_LONGEST_DATE = 40  # characters
_BATCH = 16_000  # few enough to stay in the processor's cache
_MONTH_STARTS = np.arange("1000-01", "3001-01", dtype="M8[M]").astype("M8[D]")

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


@dataclass(frozen=True)
class DateStyle:
    """A way of writing dates. Calling it parses one text, or returns None.

    The pattern, if there is one, says where the parts are, so that many can be parsed at once.
    """

    parse: Callable[[str], datetime | None]
    pattern: re.Pattern[str] | None

    def __call__(self, text: str) -> datetime | None:
        return self.parse(text)


class ParsedDates(NamedTuple):
    local: np.ndarray  # NaT where the text is no date
    offsets: np.ndarray  # from UTC; NaT where the text has none


def read_dates(
    column: Column, date_format: str | None, style: DateStyle | None = None
) -> xr.Variable:
    """The time of each row. With neither a format nor a style, the style is inferred."""
    style = style_of_format(date_format) if date_format else style
    dates = parse_all(column.texts, style) if style else _parse_in_best_style(column)
    _require_dates(column, dates, date_format)
    if date_format and "%y" in date_format:
        _check_century(column, dates)
    times, attrs = _remove_offsets(column, dates)
    if not (times.view(np.int64) % 1_000_000).any():
        times = times.astype("datetime64[s]")
    return xr.Variable("time", times[column.codes], attrs)


def _parse_in_best_style(column: Column) -> ParsedDates:
    sample = column.texts[:: 1 + len(column.texts) // 100]
    style = max(STYLES, key=lambda parse: sum(bool(parse(text)) for text in sample))
    if style not in (DAY_FIRST, MONTH_FIRST):
        return parse_all(column.texts, style)
    readings = [parse_all(column.texts, style) for style in (DAY_FIRST, MONTH_FIRST)]
    failures = [np.isnat(dates.local).sum() for dates in readings]
    differ = readings[0].local != readings[1].local
    if not any(failures) and differ.any():
        text = column.texts[differ.argmax()]
        marks = re.findall(r"\D+", text)
        day_first = f"%d{marks[0]}%m{marks[1]}%Y"
        month_first = f"%m{marks[0]}%d{marks[1]}%Y"
        raise TableError(
            f"{column.locate(text)}, and the whole column fits both day-first and month-first "
            f"dates. Say which: date_format={day_first!r} or date_format={month_first!r}."
        )
    return readings[int(np.argmin(failures))]


def _require_dates(column: Column, dates: ParsedDates, date_format: str | None) -> None:
    failed = np.isnat(dates.local)
    if not failed.any():
        return
    text = column.texts[failed.argmax()]
    if not date_format and TWO_DIGIT_YEAR.fullmatch(text):
        raise TableError(
            f"{column.locate(text)}, whose year has two digits. Write years in full, or give the "
            f"order of the parts, as in date_format={_two_digit_format(text)!r}."
        )
    expected = f"in the format {date_format!r}" if date_format else "in the column's style"
    if 2 * failed.sum() > len(failed):  # removing such lines would discard the record
        remedy = "Most of the column is not, so give date_format= or time_column=."
    else:
        remedy = (
            "Correct its date, remove the line if it is no record, "
            "or give date_format= or time_column=."
        )
    raise TableError(f"{column.locate(text)}, which is not a date {expected}. {remedy}")


def _two_digit_format(text: str) -> str:
    mark = re.findall(r"\D", text)[0]
    return mark.join(["%d", "%b" if text.split(mark)[1].isalpha() else "%m", "%y"])


def _check_century(column: Column, dates: ParsedDates) -> None:
    """Refuse dates in the future, which is where 1968 and before land if years have two digits."""
    year = dates.local.max().item().year
    if year > datetime.now().year:
        raise TableError(
            f"{column.locate(column.texts[int(dates.local.argmax())])}, which would be read as "
            f"{year}. Write years in full."
        )


def _remove_offsets(column: Column, dates: ParsedDates) -> tuple[np.ndarray, dict[str, str]]:
    """Times without their UTC offsets, and the attributes that say which clock they are on.

    Local time is kept, because UTC would move values into another day or year. Daylight saving
    repeats and skips hours, so sub-daily times go to the smallest offset, which is standard time.
    """
    local, offsets = dates
    unknown = np.isnat(offsets)
    if unknown.all():
        return local, {}
    if unknown.any():
        raise TableError(
            f"{column.locate(column.texts[unknown.argmax()])}, with no UTC offset, where "
            "other lines have one. Give every time an offset, or none."
        )
    standard = offsets.min()
    varies = offsets.max() > standard
    if varies and len(np.unique(local.astype("datetime64[D]"))) == len(np.unique(local)):
        return local, {"time_zone": "local time"}
    return local - (offsets - standard), {"time_zone": str(timezone(standard.item()))}


def check_date_format(date_format: str) -> None:
    try:
        datetime.strptime("", date_format)
    except re.error:  # a directive occurs twice
        usable = False
    except ValueError:
        usable = re.search("%[YyG]", date_format) is not None
    else:
        usable = False
    if not usable:
        raise TableError(
            f"{date_format!r} is not a date format with a year and each part once. "
            "Give one such as date_format='%d/%m/%Y'."
        )


# The styles, and parsing one text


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
        return _add_time_of_day(date, parts) if date.year == int(parts["year"]) else None
    except (KeyError, ValueError, OverflowError):
        return None


def _add_time_of_day(date: datetime, parts: dict[str, str]) -> datetime:
    if not parts.get("hour"):
        return date
    hour = int(parts["hour"])
    minute = int(parts["minute"] or 0)
    second = float(parts["second"] or 0)
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError("no such time of day")
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].lower() == "pm" else 0)
    moment = date + timedelta(0, 3600 * hour + 60 * minute + second)
    return moment.replace(tzinfo=_zone(parts["zone"])) if parts["zone"] else moment


def _zone(text: str) -> timezone:
    digits = "".join(filter(str.isdigit, text)).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if text.startswith("-") else offset)


def _style(pattern: str) -> DateStyle:
    compiled = re.compile(pattern, _FLAGS)
    return DateStyle(partial(_parse, compiled), compiled)


DAY_FIRST = _style(rf"{_DAY}[-/. ] ?{_MONTH}[-/. ] ?{_YEAR}{_THEN_CLOCK}")
MONTH_FIRST = _style(rf"{_MONTH}[-/. ] ?{_DAY}[-/. ] ?{_YEAR}{_THEN_CLOCK}")
DAY_OF_YEAR = _style(rf"{_YEAR}-(?P<yday>\d{{1,3}}){_THEN_CLOCK}")
YEAR = _style(rf"{_YEAR}(?:[.,]0+)?")
COMPACT = _style(rf"(?P<year>[1-9]\d{{3}})(?P<month>\d\d)(?P<day>\d\d)(?:(?:[t_:-]| *){_CLOCK})?")
COMPACT_MONTH = _style(r"(?P<year>[12]\d{3})(?P<month>\d\d)")
# The styles that cannot be mistaken for a number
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
def style_of_format(date_format: str) -> DateStyle:
    """The style of a ``strptime`` format. A time of day may follow without being in the format."""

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
            return _add_time_of_day(date, clock.groupdict())
        except (ValueError, OverflowError):
            return None

    return DateStyle(parse, _pattern_of(date_format))


def _pattern_of(date_format: str) -> re.Pattern[str] | None:
    """The pattern of a format whose parts are all numbers. None for any other format."""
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
    """Rate a text as NOT_A_DATE, DATE_OR_NUMBER or DATE."""
    if date_format and style_of_format(date_format)(text):
        return DATE_OR_NUMBER if text.isdigit() else DATE
    if GROUPED_YEAR.fullmatch(text):
        return DATE_OR_NUMBER
    if not 4 <= len(text) <= 60 or _DECIMAL.fullmatch(text):
        return NOT_A_DATE
    if not text.isdigit() and (TWO_DIGIT_YEAR.fullmatch(text) or any(s(text) for s in PUNCTUATED)):
        return DATE
    if COMPACT(text):
        return DATE_OR_NUMBER if text.isdigit() else DATE
    return DATE_OR_NUMBER if YEAR(text) or COMPACT_MONTH(text) else NOT_A_DATE


def could_be_damaged_date(text: str) -> bool:
    return count_digits(text) >= 3 and sum(map(str.isalpha, text)) <= 4


# Parsing many texts at once


def parse_all(texts: Sequence[str], style: DateStyle) -> ParsedDates:
    dates = ParsedDates(np.full(len(texts), "NaT", "M8[us]"), np.full(len(texts), "NaT", "m8[us]"))
    pending = np.ones(len(texts), bool)
    if style.pattern:
        for rows, characters in _group_by_shape(texts):
            example = next((texts[row] for row in rows[:400].tolist() if style(texts[row])), "")
            match, date = style.pattern.fullmatch(example), style(example)
            if not (match and date):
                continue
            month = month_number(match.groupdict().get("month", "1"))  # It may be a name.
            for start in range(0, len(rows), _BATCH):
                part = slice(start, start + _BATCH)
                local, is_certain = _parse_shape(match, characters[part], month)
                dates.local[rows[part]] = local
                pending[rows[part]] = ~is_certain
            dates.offsets[rows] = np.array(date.utcoffset(), "m8[us]")
    singly = np.flatnonzero(pending)
    parsed = [style(texts[row]) for row in singly.tolist()]
    dates.local[singly] = np.array(
        [date and date.replace(tzinfo=None) for date in parsed], "M8[us]"
    )
    dates.offsets[singly] = np.array([date and date.utcoffset() for date in parsed], "m8[us]")
    return dates


def _group_by_shape(texts: Sequence[str]) -> Iterator[tuple[Integers, Integers]]:
    """Yield the rows of each common shape, and the codes of their characters."""
    if len(texts) < FEWEST_IN_BULK or (characters := characters_of(texts, _LONGEST_DATE)) is None:
        return
    digits = characters - np.uint8(ord("0"))
    digits *= digits < 10  # Subtracting these turns every digit into 0, which leaves the shape.
    # The digits of a UTC offset stay in the shape, so that texts of one shape have one offset.
    # Its sign is sought from the 14th character on, which is past the hyphens of the date.
    is_signed = (characters[:, 13:] == ord("+")) | (characters[:, 13:] == ord("-"))
    if is_signed.any():
        digits[:, 13:] *= ~np.logical_or.accumulate(is_signed, axis=1)
    pieces = (characters - digits).view(np.uint64)
    if (pieces[1:] == pieces[:-1]).all():
        yield np.arange(len(texts)), characters
        return
    shapes = group_rows(pieces.T)
    counts = np.bincount(shapes)
    order = np.argsort(shapes, kind="stable")
    for count, end in zip(counts.tolist(), counts.cumsum().tolist(), strict=True):
        if count >= FEWEST_IN_BULK:
            yield order[end - count : end], characters[order[end - count : end]]


def _parse_shape(match: re.Match[str], characters: Integers, month: int) -> tuple[np.ndarray, Mask]:
    """Parse texts that have the shape of the match. Also say which results are certain."""
    parts = {name: text for name, text in match.groupdict().items() if text}

    def digits(start: int, end: int) -> Integers:
        value = np.zeros(len(characters), np.int64)
        for position in range(start, end):
            value = 10 * value + (characters[:, position] - ord("0"))
        return value

    def number(name: str, default: int) -> Integers:
        whole = parts.get(name, "").partition(".")[0]
        if not whole.isdigit():
            return np.full(len(characters), default)
        return digits(match.start(name), match.start(name) + len(whole))

    year, months, day = number("year", 0), number("month", month), number("day", 1)
    hour, minute, second = number("hour", 0), number("minute", 0), number("second", 0)
    fraction = parts.get("second", "").partition(".")[2]
    is_certain = (year >= 1000) & (year < 3000) & (hour < 24) & (minute < 60) & (second < 60)
    is_certain &= len(fraction) <= 6
    if "zone" in parts:
        zone = np.frombuffer(parts["zone"].encode(), np.uint8)
        is_certain &= (characters[:, slice(*match.span("zone"))] == zone).all(axis=1)
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"].lower() == "pm" else 0)
    month_index = (12 * (year - 1000) + months - 1).clip(0, len(_MONTH_STARTS) - 13)
    start = _MONTH_STARTS[month_index]
    end = _MONTH_STARTS[month_index + (12 if "yday" in parts else 1)]
    date = start + (number("yday", 1) + day - 2)
    exists = (date >= start) & (date < end) & (months >= 1) & (months <= 12)
    microseconds = ((60 * hour + minute) * 60 + second) * 1_000_000
    if 0 < len(fraction) <= 6:
        last = match.end("second")
        microseconds += digits(last - len(fraction), last) * 10 ** (6 - len(fraction))
    local = date.astype("M8[us]") + microseconds
    return np.where(exists, local, np.datetime64("NaT")), is_certain

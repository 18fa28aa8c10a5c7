"""A column of text to time stamps, in the one style that fits all of it."""

import re
from datetime import datetime, timedelta, timezone
from typing import cast

import numpy as np
import xarray as xr

from xevmiss.io.text import date_styles as styles
from xevmiss.io.text.date_styles import DAY_FIRST, MONTH_FIRST, Parser
from xevmiss.io.text.errors import TableError, option
from xevmiss.io.text.table import Column

_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)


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
            f"Give the likes of {option('date_format', '%d/%m/%Y')}."
        )


def read_dates(column: Column, date_format: str | None, style: Parser | None = None) -> xr.Variable:
    """The stamp of each row."""
    parse = styles.formatted(date_format) if date_format else style or _infer_style(column)
    dates, attrs = _on_one_clock(column, _parse_all(column, parse, date_format))
    ticks = np.array([(date - _EPOCH) // _MICROSECOND for date in dates])
    stamps = ticks.astype("datetime64[us]")
    if date_format and "%y" in date_format:
        _check_century(column, dates)
    if not (ticks % 1_000_000).any():
        stamps = stamps.astype("datetime64[s]")
    return xr.Variable("time", stamps[column.codes], attrs)


def _infer_style(column: Column) -> Parser:
    sample = column.texts[:: 1 + len(column.texts) // 100]
    style = max(styles.STYLES, key=lambda parse: sum(bool(parse(text)) for text in sample))
    return _day_or_month_first(column) if style in (DAY_FIRST, MONTH_FIRST) else style


def _day_or_month_first(column: Column) -> Parser:
    day_first, month_first = (list(map(s, column.texts)) for s in (DAY_FIRST, MONTH_FIRST))
    if all(day_first) and all(month_first) and day_first != month_first:
        readings = zip(column.texts, day_first, month_first, strict=True)
        text = next(text for text, one, other in readings if one != other)
        first, second = re.findall(r"\D+", text)[:2]
        raise TableError(
            f"{column.locate(text)}, and the whole column fits both day-first and month-first "
            f"dates. Say which: {option('date_format', f'%d{first}%m{second}%Y')} or "
            f"{option('date_format', f'%m{first}%d{second}%Y')}."
        )
    return DAY_FIRST if day_first.count(None) <= month_first.count(None) else MONTH_FIRST


def _parse_all(column: Column, parse: Parser, date_format: str | None) -> list[datetime]:
    dates = list(map(parse, column.texts))
    if all(dates):
        return cast(list[datetime], dates)
    text = column.texts[dates.index(None)]
    if not date_format and styles.TWO_DIGIT_YEAR.fullmatch(text):
        raise TableError(
            f"{column.locate(text)}, whose year has two digits. Write years in full, or give the "
            f"order of the parts, as in {option('date_format', '%d/%m/%y')}."
        )
    expected = f"in the format {date_format!r}" if date_format else "in the column's style"
    raise TableError(
        f"{column.locate(text)}, which is not a date {expected}. Correct or remove that line, "
        f"or give {option('date_format')} or {option('time_column')}."
    )


def _check_century(column: Column, dates: list[datetime]) -> None:
    """Two-digit years are read as 1969 to 2068, which puts an older record in the future."""
    latest = max(dates)
    if latest.year > datetime.now().year:
        raise TableError(
            f"{column.locate(column.texts[dates.index(latest)])}, which would be read as "
            f"{latest.year}. Write years in full."
        )


def _on_one_clock(column: Column, dates: list[datetime]) -> tuple[list[datetime], dict[str, str]]:
    """Stamps without their UTC offsets, and the attributes that say which clock they are on.

    Local time is kept, because UTC would move values into another day or year. Daylight saving
    repeats and skips hours, so sub-daily stamps go to the smallest offset, which is standard time.
    """
    offsets = [date.utcoffset() for date in dates]
    known = {offset for offset in offsets if offset is not None}
    if not known:
        return dates, {}
    if None in offsets:
        raise TableError(
            f"{column.locate(column.texts[offsets.index(None)])}, with no UTC offset, where "
            "other lines have one. Give every stamp an offset, or none."
        )
    local, standard = [date.replace(tzinfo=None) for date in dates], min(known)
    if len(known) > 1 and len({date.date() for date in local}) == len(set(local)):
        return local, {"time_zone": "local time"}
    try:
        shifted = [d - (cast(timedelta, o) - standard) for d, o in zip(local, offsets, strict=True)]
    except OverflowError:
        raise TableError(f"{column.locate(min(column.texts))}. Correct its year.") from None
    return shifted, {"time_zone": str(timezone(standard))}

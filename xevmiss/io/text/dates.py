"""A column of text to times, in the one style that fits all of it."""

import re
from datetime import datetime, timezone

import numpy as np
import xarray as xr

from xevmiss.io.text import date_styles as styles
from xevmiss.io.text.date_arrays import Dates, parse_all
from xevmiss.io.text.date_styles import DAY_FIRST, MONTH_FIRST, Style
from xevmiss.io.text.errors import TableError, option
from xevmiss.io.text.table import Column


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


def read_dates(column: Column, date_format: str | None, style: Style | None = None) -> xr.Variable:
    """The time of each row."""
    style = styles.formatted(date_format) if date_format else style
    dates = parse_all(column.texts, style) if style else _in_own_style(column)
    _require_dates(column, dates, date_format)
    if date_format and "%y" in date_format:
        _check_century(column, dates)
    times, attrs = _on_one_clock(column, dates)
    if not (times.view(np.int64) % 1_000_000).any():
        times = times.astype("datetime64[s]")
    return xr.Variable("time", times[column.codes], attrs)


def _in_own_style(column: Column) -> Dates:
    sample = column.texts[:: 1 + len(column.texts) // 100]
    style = max(styles.STYLES, key=lambda parse: sum(bool(parse(text)) for text in sample))
    if style not in (DAY_FIRST, MONTH_FIRST):
        return parse_all(column.texts, style)
    readings = [parse_all(column.texts, style) for style in (DAY_FIRST, MONTH_FIRST)]
    failures = [np.isnat(dates.local).sum() for dates in readings]
    differ = readings[0].local != readings[1].local
    if not any(failures) and differ.any():
        text = column.texts[differ.argmax()]
        first, second = re.findall(r"\D+", text)[:2]
        raise TableError(
            f"{column.locate(text)}, and the whole column fits both day-first and month-first "
            f"dates. Say which: {option('date_format', f'%d{first}%m{second}%Y')} or "
            f"{option('date_format', f'%m{first}%d{second}%Y')}."
        )
    return readings[int(np.argmin(failures))]


def _require_dates(column: Column, dates: Dates, date_format: str | None) -> None:
    failed = np.isnat(dates.local)
    if not failed.any():
        return
    text = column.texts[failed.argmax()]
    if not date_format and styles.TWO_DIGIT_YEAR.fullmatch(text):
        raise TableError(
            f"{column.locate(text)}, whose year has two digits. Write years in full, or give the "
            f"order of the parts, as in {option('date_format', _two_digit_format(text))}."
        )
    expected = f"in the format {date_format!r}" if date_format else "in the column's style"
    options = f"{option('date_format')} or {option('time_column')}"
    if 2 * failed.sum() > len(failed):  # removing such lines would discard the record
        remedy = f"Most of the column is not, so give {options}."
    else:
        remedy = f"Correct its date, remove the line if it is no record, or give {options}."
    raise TableError(f"{column.locate(text)}, which is not a date {expected}. {remedy}")


def _two_digit_format(text: str) -> str:
    mark = re.findall(r"\D", text)[0]
    return mark.join(["%d", "%b" if text.split(mark)[1].isalpha() else "%m", "%y"])


def _check_century(column: Column, dates: Dates) -> None:
    """Two-digit years are read as 1969 to 2068, which puts an older record in the future."""
    year = dates.local.max().item().year
    if year > datetime.now().year:
        raise TableError(
            f"{column.locate(column.texts[int(dates.local.argmax())])}, which would be read as "
            f"{year}. Write years in full."
        )


def _on_one_clock(column: Column, dates: Dates) -> tuple[np.ndarray, dict[str, str]]:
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

"""Lengths of time as users write them: pandas offsets such as "3h", "D" and "YS-OCT"."""

import re
import reprlib
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from xevmiss.core.durations import HOURS_PER_MONTH
from xevmiss.io.calendars import DAY, LONGEST_YEARS, SECOND

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Spellings that pandas has retired, but that people still type.
OLD_UNITS = {"Y": "YE", "A": "YE", "AS": "YS", "M": "ME", "Q": "QE", "H": "h", "T": "min", "d": "D"}
UNITS = {"D": DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "us": 1}


@dataclass(frozen=True)
class Span:
    """A number of months, or else of ticks."""

    months: int = 0
    ticks: int = 0
    first_month: int = 0  # 0 for January
    cycle: int = 12  # A block may begin every so many months from the first month.
    first_weekday: int | None = None  # 0 for Monday

    def __str__(self) -> str:
        if self.months:
            count, unit = (self.months, "MS") if self.months % 12 else (self.months // 12, "YS")
        else:
            unit = next(unit for unit, ticks in UNITS.items() if self.ticks % ticks == 0)
            count = self.ticks // UNITS[unit]
        return f"{count}{unit}" if count > 1 else unit

    @property
    def days(self) -> float:
        """Roughly, if it is in months."""
        return self.ticks / DAY + self.months * 30.4

    @property
    def hours(self) -> float:
        return self.ticks / (3600 * SECOND) + self.months * HOURS_PER_MONTH

    def times(self, factor: int) -> "Span":
        return Span(self.months * factor, self.ticks * factor)


def parse_span(option: str, given: Any, examples: str) -> Span:
    try:
        span = _span_of(_offset(given))
    except (TypeError, ValueError, OverflowError):
        span = Span()
    if span.days <= 0:
        raise ValueError(f"{option}={reprlib.repr(given)} is not a length of time. Try {examples}.")
    if span.days > LONGEST_YEARS * 366:
        raise ValueError(f"{option}={given!r} is over the limit of {LONGEST_YEARS} years.")
    return span


def _offset(given: Any) -> Any:
    if isinstance(given, timedelta | np.timedelta64):
        given = pd.Timedelta(given)
    if isinstance(given, str):
        given = re.sub(r"(?<![-A-Za-z])[A-Za-z]+", lambda m: OLD_UNITS.get(m[0], m[0]), given)
    return pd.tseries.frequencies.to_offset(given)


def _span_of(offset: Any) -> Span:
    if isinstance(offset, offsets.YearBegin | offsets.YearEnd):
        first = offset.month - isinstance(offset, offsets.YearBegin)
        return Span(months=12 * offset.n, first_month=first % 12)
    if isinstance(offset, offsets.QuarterBegin | offsets.QuarterEnd):
        first = offset.startingMonth - isinstance(offset, offsets.QuarterBegin)
        return Span(months=3 * offset.n, first_month=first % 3, cycle=3)
    if isinstance(offset, offsets.MonthBegin | offsets.MonthEnd):
        return Span(months=offset.n, cycle=1)
    if isinstance(offset, offsets.Week):  # pandas names a week by its last day.
        first = None if offset.weekday is None else (offset.weekday + 1) % 7
        return Span(ticks=offset.n * 7 * DAY, first_weekday=first)
    if isinstance(offset, offsets.Day):
        return Span(ticks=offset.n * DAY)
    return Span(ticks=offset.nanos // 1000) if isinstance(offset, offsets.Tick) else Span()

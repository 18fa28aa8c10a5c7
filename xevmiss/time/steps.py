"""Lengths of time, and the regular grid of steps on which a record was sampled.

A block's share of observed values is counted in steps, so a wrong step gives a wrong correction for
gaps. The step is either given by the user, or inferred from the times. Times that fit no regular
step are refused.
"""

import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from xevmiss.core.cf import HOURS_PER_MONTH
from xevmiss.time.calendars import DAY, LONGEST_YEARS, SECOND, Calendar
from xevmiss.time.timestamps import Timestamps, commonest

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Spellings that pandas has retired, but that people still type.
OLD_UNITS = {"Y": "YE", "A": "YE", "AS": "YS", "M": "ME", "Q": "QE", "H": "h", "T": "min", "d": "D"}
UNITS = {"D": DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "us": 1}


@dataclass(frozen=True)
class Span:
    """A length of time: a number of months, or else of ticks."""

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
        """The length in days, which is rough for a span of months."""
        return self.ticks / DAY + self.months * 30.4

    @property
    def hours(self) -> float:
        return self.ticks / (3600 * SECOND) + self.months * HOURS_PER_MONTH

    def times(self, factor: int) -> "Span":
        return Span(self.months * factor, self.ticks * factor)


def parse_span(option: str, given: Any, examples: str) -> Span:
    """A length of time as users write it: a pandas offset such as "3h", "D" or "YS-OCT"."""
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
        # pandas counts months from 1, and names a period by its first month or by its last.
        first = offset.month - 1 if isinstance(offset, offsets.YearBegin) else offset.month
        return Span(months=12 * offset.n, first_month=first % 12)
    if isinstance(offset, offsets.QuarterBegin | offsets.QuarterEnd):
        month = offset.startingMonth
        first = month - 1 if isinstance(offset, offsets.QuarterBegin) else month
        return Span(months=3 * offset.n, first_month=first % 3, cycle=3)
    if isinstance(offset, offsets.MonthBegin | offsets.MonthEnd):
        return Span(months=offset.n, cycle=1)
    if isinstance(offset, offsets.Week):  # pandas names a week by its last day.
        first = None if offset.weekday is None else (offset.weekday + 1) % 7
        return Span(ticks=offset.n * 7 * DAY, first_weekday=first)
    if isinstance(offset, offsets.Day):
        return Span(ticks=offset.n * DAY)
    return Span(ticks=offset.nanos // 1000) if isinstance(offset, offsets.Tick) else Span()


# Grids of steps


@dataclass(frozen=True)
class StepGrid:
    """Equal steps, numbered from 0 at the origin. A step belongs to the block that it begins in.

    The origin is a month if the span is in months, and otherwise a tick.
    """

    calendar: Calendar
    span: Span
    origin: int

    def step_of(self, ticks: np.ndarray) -> np.ndarray:
        if self.span.months:
            return (self.calendar.month_of(ticks) - self.origin) // self.span.months
        return (ticks - self.origin) // self.span.ticks

    def start_of(self, steps: np.ndarray) -> np.ndarray:
        if self.span.months:
            return self.calendar.month_start(self.origin + steps * self.span.months)
        return self.origin + steps * self.span.ticks

    def edge_before(self, steps: np.ndarray) -> np.ndarray:
        """As `start_of`, but a month's first step starts at 00:00 even if it is read at 00:30."""
        ticks = self.start_of(steps)
        if self.days >= 1:
            return ticks
        _, offsets = self.calendar.month_and_offset(ticks)
        return np.where(offsets < self.span.ticks, ticks - offsets, ticks)

    def first_from(self, ticks: np.ndarray) -> np.ndarray:
        """The first step that begins at or after each tick."""
        return self.step_of(ticks - 1) + 1

    @property
    def days(self) -> float:
        return self.span.days

    @property
    def is_yearly(self) -> bool:
        return self.days > 360

    @property
    def is_zoned(self) -> bool:
        return bool(getattr(self.calendar, "zone", None))


@dataclass(frozen=True)
class RestartingGrid(StepGrid):
    """Steps of some days that start afresh in these months, as dekads do in each.

    The last step before a fresh start is longer or shorter, to fit. The origin is not used.
    """

    months: tuple[int, ...]  # Sorted, with 0 for January

    @cached_property
    def _steps_before(self) -> np.ndarray:
        """How many of a year's steps come before each fresh start. The last is the total."""
        starts = self.calendar.month_start(2001 * 12 + np.append(self.months, self.months[0] + 12))
        counts = np.maximum(np.floor(np.diff(starts) / self.span.ticks + 0.5), 1)
        return np.append(0, np.cumsum(counts)).astype(np.int64)

    def step_of(self, ticks: np.ndarray) -> np.ndarray:
        first = self.months[0]
        before = self._steps_before
        years, months = np.divmod(self.calendar.month_of(ticks) - first, 12)
        part = np.searchsorted(self.months, months + first, side="right") - 1
        within = (ticks - self._restart_ticks(years, part)) // self.span.ticks
        return years * before[-1] + np.minimum(before[part] + within, before[part + 1] - 1)

    def start_of(self, steps: np.ndarray) -> np.ndarray:
        years, within = np.divmod(steps, self._steps_before[-1])
        part = np.searchsorted(self._steps_before, within, side="right") - 1
        return (
            self._restart_ticks(years, part) + (within - self._steps_before[part]) * self.span.ticks
        )

    def _restart_ticks(self, years: np.ndarray, part: np.ndarray) -> np.ndarray:
        months, rows = np.unique(years * 12 + np.array(self.months)[part], return_inverse=True)
        return self.calendar.month_start(months)[rows]


# Choosing the grid of a record


EVERY_MONTH = tuple(range(12))
JANUARY = (0,)
# The days in a dekad, a half month and a pentad. The second half may start on the 15th or the 16th.
PARTS_OF_MONTHS = (10, 15, 14, 5)
FEWEST_TO_SHOW_A_PATTERN = 24
# The steps that an error may suggest.
USUAL_STEPS = [
    *(Span(ticks=minutes * 60 * SECOND) for minutes in (1, 5, 10, 15, 30, 60, 180, 360, 720)),
    *(Span(ticks=days * DAY) for days in (1, 2, 3, 5, 7, 14)),
    *(Span(months=months) for months in (1, 3)),
]


def infer_grid(times: Timestamps, first_month: int) -> StepGrid:
    """The grid that the times show.

    Its unit is the longest of a year, a month, a day and a tick in which no two times fall
    together. Its step is the commonest spacing in that unit.
    """
    ticks = times.ticks
    calendar = times.calendar
    if len(ticks) < 2:
        raise ValueError(f"{times.name!r} has one date, which shows no step. Give step=.")
    spacing = np.diff(ticks)
    usual = spacing[0] if spacing.min() == spacing.max() else np.median(spacing)
    grid = StepGrid(calendar, Span(ticks=1), int(ticks[0]))
    for unit in (Span(months=12), Span(months=1), Span(ticks=DAY)):
        periods = aligned_grid(times, unit, first_month)
        length = usual / DAY / unit.days  # The usual spacing, in this unit
        is_fraction = abs(length - round(length)) > 0.1
        if length <= 0.6 or (is_fraction and _is_exact(spacing)):
            continue
        if np.diff(periods.step_of(ticks)).all():
            grid = periods
            break
    steps = grid.step_of(ticks)
    count = commonest(np.diff(steps))
    origin = grid.origin + int(steps[0]) * (grid.span.months or grid.span.ticks)
    grid = StepGrid(calendar, grid.span.times(count), origin)
    strays = np.flatnonzero((steps - steps[0]) % count)
    if not len(strays):
        return grid
    restarting = next(_restarting_grids(times, round(usual / DAY)), None)
    if restarting is None:
        raise ValueError(_irregular_message(times, grid.span, strays[0], usual))
    return restarting


def grid_for_step(
    times: Timestamps, span: Span, first_month: int, turning_months: tuple[int, ...]
) -> StepGrid:
    """The grid of a step that the user gave.

    Blocks begin in `turning_months`. Unless the times keep to an unbroken grid, a step of several
    days starts afresh there, so that it never reaches into the next block.
    """
    grid = aligned_grid(times, span, first_month)
    if span.ticks <= DAY or span.ticks % DAY:
        return grid
    if np.all((times.ticks - grid.origin) % span.ticks < DAY) or not turning_months:
        return grid
    for pattern in _restarting_grids(times, span.ticks // DAY):
        if abs(pattern.days - span.days) <= 1:
            return pattern
    return RestartingGrid(times.calendar, span, 0, turning_months)


def aligned_grid(times: Timestamps, span: Span, first_month: int) -> StepGrid:
    """Steps that line up with midnight, or with the month in which blocks begin."""
    if span.months:
        return StepGrid(times.calendar, span, span.first_month or first_month)
    _, offset = times.calendar.month_and_offset(times.ticks[:1])
    return StepGrid(times.calendar, span, int(times.ticks[0] - offset[0] % DAY))


def _restarting_grids(times: Timestamps, days: int) -> Iterator[StepGrid]:
    """Grids that start afresh each month or year, as dekads do, with one time in most steps."""
    if days < 2 or len(times.ticks) < FEWEST_TO_SHOW_A_PATTERN:
        return
    parts = [(n, EVERY_MONTH) for n in PARTS_OF_MONTHS if abs(n - days) <= (2 if n > 10 else 1)]
    for n, months in [*parts, (days, JANUARY)]:
        grid = RestartingGrid(times.calendar, Span(ticks=n * DAY), 0, months)
        jumps = np.diff(grid.step_of(times.ticks))
        if n <= 31 and jumps.all() and np.median(jumps) == 1:
            yield grid


def _is_exact(spacing: np.ndarray) -> bool:
    """Whether the times keep to a clock. Those 36 hours apart share no day, yet are not daily."""
    least = spacing.min()
    return bool(np.count_nonzero(spacing == least) > 2 and not np.any(spacing % least))


def _irregular_message(times: Timestamps, span: Span, row: int, usual: float) -> str:
    before, stray = (times.calendar.describe(tick) for tick in times.ticks[row - 1 : row + 1])
    months = times.calendar.month_of(times.ticks)
    # October is tried first, since most water years start then.
    starts = [m for m in (9, *EVERY_MONTH) if np.diff((months - m) // 12).all()]
    if starts and usual > 200 * DAY:
        return (
            f"{times.name!r} has two dates in some years, but one in each year from "
            f"{MONTHS[starts[0]].title()}. If these are the peaks of such years, give "
            f"block='YS-{MONTHS[starts[0]]}'."
        )
    # A shorter step than the usual spacing would count a sound record as mostly missing.
    step = next((s for s in USUAL_STEPS if s.days * DAY >= 0.9 * usual), USUAL_STEPS[-1])
    return (
        f"The times of {times.name!r} fit no regular step: the commonest spacing is '{span}', "
        f"but {stray} follows {before}. For a record, name a step in which a working gauge always "
        f"has a value, such as step='{step}'. For a list of events or peaks, which does not say "
        "when the gauge was working, give each block's maximum and counts to xevmiss.from_blocks."
    )

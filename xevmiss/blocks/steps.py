"""The regular grid of steps on which a record was sampled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xevmiss.blocks.spans import Span
from xevmiss.io.calendars import DAY, Calendar
from xevmiss.io.timestamps import Timestamps


@dataclass(frozen=True)
class StepGrid:
    """Step 0 begins at the origin, a month or a tick. A step belongs where it begins."""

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
        """As `start_of`, but hours that are read at half past still turn the month at 00:00."""
        ticks = self.start_of(steps)
        if self.days >= 1:
            return ticks
        _, offsets = self.calendar.month_and_offset(ticks)
        return ticks - offsets * (offsets < self.span.ticks)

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
    def _before(self) -> np.ndarray:
        """The number of a year's steps before each fresh start, and in all."""
        starts = self.calendar.month_start(2001 * 12 + np.append(self.months, self.months[0] + 12))
        counts = np.maximum(np.floor(np.diff(starts) / self.span.ticks + 0.5), 1)
        return np.append(0, np.cumsum(counts)).astype(np.int64)

    def step_of(self, ticks: np.ndarray) -> np.ndarray:
        first, before = self.months[0], self._before
        years, months = np.divmod(self.calendar.month_of(ticks) - first, 12)
        part = np.searchsorted(self.months, months + first, side="right") - 1
        within = (ticks - self._start(years, part)) // self.span.ticks
        return years * before[-1] + np.minimum(before[part] + within, before[part + 1] - 1)

    def start_of(self, steps: np.ndarray) -> np.ndarray:
        years, within = np.divmod(steps, self._before[-1])
        part = np.searchsorted(self._before, within, side="right") - 1
        return self._start(years, part) + (within - self._before[part]) * self.span.ticks

    def _start(self, years: np.ndarray, part: np.ndarray) -> np.ndarray:
        months, rows = np.unique(years * 12 + np.array(self.months)[part], return_inverse=True)
        return self.calendar.month_start(months)[rows]


def given_grid(times: Timestamps, span: Span, first_month: int) -> StepGrid:
    """Steps that line up with midnight, or with the month in which blocks begin."""
    if span.months:
        return StepGrid(times.calendar, span, span.first_month or first_month)
    _, offset = times.calendar.month_and_offset(times.ticks[:1])
    return StepGrid(times.calendar, span, int(times.ticks[0] - offset[0] % DAY))

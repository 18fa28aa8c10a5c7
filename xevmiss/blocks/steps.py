"""The regular grid of steps on which a record was sampled."""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.spans import Span
from xevmiss.io.calendars import DAY, Calendar
from xevmiss.io.timestamps import Stamps, commonest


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
        """As `start_of`, but hours that are stamped at half past still turn the month at 00:00."""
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


def given_grid(stamps: Stamps, span: Span, first_month: int) -> StepGrid:
    """Steps that line up with midnight, or with the month in which blocks begin."""
    if span.months:
        return StepGrid(stamps.calendar, span, span.first_month or first_month)
    _, offset = stamps.calendar.month_and_offset(stamps.ticks[:1])
    return StepGrid(stamps.calendar, span, int(stamps.ticks[0] - offset[0] % DAY))


def inferred_grid(stamps: Stamps, first_month: int) -> StepGrid:
    """The commonest spacing, in the longest calendar period that no two stamps share."""
    ticks, calendar = stamps.ticks, stamps.calendar
    if len(ticks) < 2:
        raise ValueError(f"{stamps.name!r} has one date, which shows no step. Give step=.")
    spacing = np.diff(ticks)
    usual = spacing[0] if spacing.min() == spacing.max() else np.median(spacing)
    grid = StepGrid(calendar, Span(ticks=1), int(ticks[0]))
    for unit in (Span(months=12), Span(months=1), Span(ticks=DAY)):
        periods, length = given_grid(stamps, unit, first_month), usual / DAY / unit.days
        could_be = length > 0.6 and not (abs(length - round(length)) > 0.1 and _is_exact(spacing))
        if could_be and np.diff(periods.step_of(ticks)).all():
            grid = periods
            break
    steps = grid.step_of(ticks)
    count = commonest(np.diff(steps))
    origin = grid.origin + int(steps[0]) * (grid.span.months or grid.span.ticks)
    grid = StepGrid(calendar, grid.span.times(count), origin)
    strays = np.flatnonzero((steps - steps[0]) % count)
    if len(strays):
        raise ValueError(_irregular(stamps, grid.span, strays[0]))
    return grid


def _is_exact(spacing: np.ndarray) -> bool:
    """Stamps exactly 36 hours apart share no day, and yet they are not daily."""
    least = spacing.min()
    return bool(np.count_nonzero(spacing == least) > 2 and not np.any(spacing % least))


def _irregular(stamps: Stamps, span: Span, row: int) -> str:
    before, stray = (stamps.calendar.describe(tick) for tick in stamps.ticks[row - 1 : row + 1])
    return (
        f"The stamps of {stamps.name!r} fit no regular step: the commonest spacing is '{span}', "
        f"but {stray} follows {before}. For a record, name the step to count, such as step='D' "
        "or step='h'. For a list of events or peaks, which does not say when the gauge was "
        "working, give each block's maximum and counts to xevmiss.from_blocks."
    )

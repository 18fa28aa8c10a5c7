"""The regular grid of steps on which a record was sampled."""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.calendars import DAY, Calendar
from xevmiss.blocks.spans import Span
from xevmiss.blocks.stamps import Stamps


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

    def first_from(self, ticks: np.ndarray) -> np.ndarray:
        """The first step that begins at or after each tick."""
        return self.step_of(ticks - 1) + 1

    @property
    def days(self) -> float:
        return self.span.ticks / DAY + self.span.months * 30.4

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
        periods = given_grid(stamps, unit, first_month)
        if usual > 0.6 * periods.days * DAY and np.diff(periods.step_of(ticks)).all():
            grid = periods
            break
    steps = grid.step_of(ticks)
    count = _commonest(np.diff(steps))
    origin = grid.origin + int(steps[0]) * (grid.span.months or grid.span.ticks)
    grid = StepGrid(calendar, grid.span.times(count), origin)
    strays = np.flatnonzero((steps - steps[0]) % count)
    if len(strays):
        raise ValueError(_irregular(stamps, grid.span, strays[0]))
    return grid


def _commonest(spacing: np.ndarray) -> int:
    if 2 * np.count_nonzero(spacing == spacing[0]) > len(spacing):
        return int(spacing[0])
    values, counts = np.unique(spacing, return_counts=True)
    return int(values[counts.argmax()])


def _irregular(stamps: Stamps, span: Span, row: int) -> str:
    before, stray = (stamps.calendar.describe(tick) for tick in stamps.ticks[row - 1 : row + 1])
    return (
        f"The stamps of {stamps.name!r} fit no regular step: the commonest spacing is '{span}', "
        f"but {stray} follows {before}. For a record, name the step to count, such as step='D' "
        "or step='h'. For a list of events or peaks, which does not say when the gauge was "
        "working, give each block's maximum and counts to xevmiss.from_blocks."
    )

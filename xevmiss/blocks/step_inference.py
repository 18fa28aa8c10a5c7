"""The grid of steps that a record's times show, or that suits them."""

from collections.abc import Iterator

import numpy as np

from xevmiss.blocks.spans import MONTHS, Span
from xevmiss.blocks.steps import RestartingGrid, StepGrid, given_grid
from xevmiss.io.calendars import DAY, SECOND
from xevmiss.io.timestamps import Timestamps, commonest

EVERY_MONTH, JANUARY = tuple(range(12)), (0,)
PARTS_OF_MONTHS = (10, 15, 14, 5)  # In days. The second half may start on the 15th.
FEWEST_TO_SHOW_A_PATTERN = 24
USUAL_STEPS = [
    *(Span(ticks=minutes * 60 * SECOND) for minutes in (1, 5, 10, 15, 30, 60, 180, 360, 720)),
    *(Span(ticks=days * DAY) for days in (1, 2, 3, 5, 7, 14)),
    *(Span(months=months) for months in (1, 3)),
]


def inferred_grid(times: Timestamps, first_month: int) -> StepGrid:
    """The commonest spacing, in the longest calendar period that no two times share."""
    ticks, calendar = times.ticks, times.calendar
    if len(ticks) < 2:
        raise ValueError(f"{times.name!r} has one date, which shows no step. Give step=.")
    spacing = np.diff(ticks)
    usual = spacing[0] if spacing.min() == spacing.max() else np.median(spacing)
    grid = StepGrid(calendar, Span(ticks=1), int(ticks[0]))
    for unit in (Span(months=12), Span(months=1), Span(ticks=DAY)):
        periods, length = given_grid(times, unit, first_month), usual / DAY / unit.days
        could_be = length > 0.6 and not (abs(length - round(length)) > 0.1 and _is_exact(spacing))
        if could_be and np.diff(periods.step_of(ticks)).all():
            grid = periods
            break
    steps = grid.step_of(ticks)
    count = commonest(np.diff(steps))
    origin = grid.origin + int(steps[0]) * (grid.span.months or grid.span.ticks)
    grid = StepGrid(calendar, grid.span.times(count), origin)
    strays = np.flatnonzero((steps - steps[0]) % count)
    if not len(strays):
        return grid
    for pattern in _patterns(times, round(usual / DAY)):
        return pattern
    raise ValueError(_irregular(times, grid.span, strays[0], usual))


def counted_grid(
    times: Timestamps, span: Span, first_month: int, turning_months: tuple[int, ...]
) -> StepGrid:
    """The grid of a given step. One of several days never reaches into the next block."""
    grid = given_grid(times, span, first_month)
    if span.ticks <= DAY or span.ticks % DAY:
        return grid
    if np.all((times.ticks - grid.origin) % span.ticks < DAY) or not turning_months:
        return grid
    for pattern in _patterns(times, span.ticks // DAY):
        if abs(pattern.days - span.days) <= 1:
            return pattern
    return RestartingGrid(times.calendar, span, 0, turning_months)


def _patterns(times: Timestamps, days: int) -> Iterator[StepGrid]:
    """Grids that start afresh each month or year, as dekads do, with one time in most steps."""
    if days < 2 or len(times.ticks) < FEWEST_TO_SHOW_A_PATTERN:
        return
    parts = [(n, EVERY_MONTH) for n in PARTS_OF_MONTHS if abs(n - days) <= 1 + (n > 10)]
    for n, months in [*parts, (days, JANUARY)]:
        grid = RestartingGrid(times.calendar, Span(ticks=n * DAY), 0, months)
        jumps = np.diff(grid.step_of(times.ticks))
        if n <= 31 and jumps.all() and np.median(jumps) == 1:
            yield grid


def _is_exact(spacing: np.ndarray) -> bool:
    """Times exactly 36 hours apart share no day, and yet they are not daily."""
    least = spacing.min()
    return bool(np.count_nonzero(spacing == least) > 2 and not np.any(spacing % least))


def _irregular(times: Timestamps, span: Span, row: int, usual: float) -> str:
    before, stray = (times.calendar.describe(tick) for tick in times.ticks[row - 1 : row + 1])
    months = times.calendar.month_of(times.ticks)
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

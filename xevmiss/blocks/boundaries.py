"""Where blocks begin and end, as runs of steps."""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.layout import Runs
from xevmiss.blocks.seasons import Season
from xevmiss.blocks.spans import Span
from xevmiss.blocks.steps import StepGrid
from xevmiss.io.calendars import DAY, LONGEST_YEARS

MAX_BLOCKS = 200_000
MAX_STEPS = 2**31 - 1  # Counts are 32-bit.


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Candidate blocks. Those that turn out to hold no possible step are dropped later."""

    blocks: Runs
    per_year: float | None = None
    start_ticks: np.ndarray | None = None  # If the calendar sets them, and not the steps
    stop_ticks: np.ndarray | None = None
    labels: np.ndarray | None = None
    covered: Runs | None = None  # The steps that have a block, if blocks have holes


def years_around(grid: StepGrid, steps: np.ndarray, margin: int = 1) -> np.ndarray:
    first, last = grid.calendar.month_of(grid.start_of(steps[[0, -1]])) // 12
    return np.arange(first - margin, last + margin + 1)


def by_span(grid: StepGrid, steps: np.ndarray, span: Span) -> Boundaries:
    """Blocks of one length. As in pandas, the first is the one that holds the first step."""
    ends = grid.start_of(steps[[0, -1]])
    months, offsets = grid.calendar.month_and_offset(ends)
    if span.months:
        first = months[0] - (months[0] - span.first_month) % span.cycle
        edges = first + span.months * _count_through((months[1] - first) // span.months)
        ticks, per_year = grid.calendar.month_start(edges), 12 / span.months
    else:
        first = ends[0] - offsets[0] % DAY
        if span.first_weekday is not None:
            first -= (grid.calendar.weekday(ends[0]) - span.first_weekday) % 7 * DAY
        ticks = first + span.ticks * _count_through((ends[1] - first) // span.ticks)
        per_year = grid.calendar.days_per_year * DAY / span.ticks
    return _between(grid, ticks[:-1], ticks[1:], per_year)


def by_months(grid: StepGrid, steps: np.ndarray, months: tuple[int, ...]) -> Boundaries:
    first = years_around(grid, steps) * 12 + months[0] - 1
    starts, stops = grid.calendar.month_start(first), grid.calendar.month_start(first + len(months))
    return _between(grid, starts, stops, 1.0)


def by_season(grid: StepGrid, steps: np.ndarray, season: Season, n_years: int) -> Boundaries:
    """Blocks of whole years, which start when the season does."""
    ticks = season.starts(grid.calendar, years_around(grid, steps, n_years))
    first = np.searchsorted(grid.first_from(ticks), steps[0], side="right") - 1
    ticks = ticks[first::n_years]
    return _between(grid, ticks[:-1], ticks[1:], 1 / n_years)


def by_count(steps: np.ndarray, length: int) -> Boundaries:
    edges = steps[0] + length * _count_through((steps[-1] - steps[0]) // length)
    return Boundaries(Runs(edges[:-1], edges[1:]))


def require_few_enough(n_blocks: int) -> None:
    if n_blocks > MAX_BLOCKS:
        raise ValueError(
            f"That makes {n_blocks:,} blocks, and the limit is {MAX_BLOCKS:,}. Use a longer block, "
            "or look for a mistyped date at either end of the record."
        )


def require_short_enough(n_steps: int, years: float = 0.0) -> None:
    if n_steps > MAX_STEPS or years > LONGEST_YEARS:
        raise ValueError(
            f"A block would have {n_steps:,} steps, and the limit is {MAX_STEPS:,} steps or "
            f"{LONGEST_YEARS} years. Use blocks of a year, or count at a longer step with step=."
        )


def _count_through(last_block: int) -> np.ndarray:
    require_few_enough(last_block + 1)
    return np.arange(last_block + 2)


def _between(grid: StepGrid, starts: np.ndarray, stops: np.ndarray, per_year: float) -> Boundaries:
    blocks = Runs(grid.first_from(starts), grid.first_from(stops))
    if np.any(blocks.stop <= blocks.start) or (
        grid.is_yearly and np.max(stops - starts) < 359 * DAY
    ):
        raise ValueError(
            f"The blocks are shorter than the record's step, '{grid.span}'. Use a longer block "
            "and no season, or give block extremes to xevmiss.from_blocks."
        )
    return Boundaries(blocks, per_year, starts, stops)

"""Seasons: the months that a user names, and the part of the year that a time axis holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xevmiss.time.calendars import DAY, Calendar
from xevmiss.time.steps import MONTHS, StepGrid

INITIALS = "".join(month[0] for month in MONTHS)
SHORTEST_BREAK_DAYS = 28
FEWEST_YEARS = 3
# Days are counted in a year of twelve 31-day months, so that a date has one number in every year
# and in every calendar.
PADDED_YEAR = 12 * 31


def season_months(season: Any) -> tuple[int, ...]:
    """The months, from 1 to 12, of "DJF" or [12, 1, 2]."""
    if isinstance(season, str):
        starts = [m for m in range(12) if (INITIALS * 2).startswith(season.upper(), m)]
        is_clear = len(starts) == 1 and len(season) <= 12
        months = [(starts[0] + k) % 12 + 1 for k in range(len(season))] if is_clear else []
    else:
        months = np.atleast_1d(season).tolist()
    is_valid = 0 < len(months) <= 12 and all(month in range(1, 13) for month in months)
    if not is_valid or np.any(np.diff(months) % 12 != 1):
        raise ValueError(
            f"season={season!r} does not name consecutive months. Give their initials, such as "
            "'DJF', or their numbers in order, such as [11, 12, 1, 2, 3] or [7]."
        )
    return tuple(int(month) for month in months)


@dataclass(frozen=True)
class Season:
    """Stretches of the year as (start, stop), in days of the padded year.

    The first follows the longest break. The others count on from it, into the next year if need be.
    """

    stretches: tuple[tuple[int, int], ...]
    text: str

    @property
    def days(self) -> int:
        return sum(stop - start for start, stop in self.stretches)

    def starts(self, calendar: Calendar, years: np.ndarray) -> np.ndarray:
        """The tick at which the season begins in each year."""
        return _ticks_of_days(calendar, years, [self.stretches[0][0]])

    def edges(self, calendar: Calendar, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ticks at which each stretch starts, and stops, in each year."""
        starts, stops = zip(*self.stretches, strict=True)
        return _ticks_of_days(calendar, years, starts), _ticks_of_days(calendar, years, stops)


def infer_season(grid: StepGrid, steps: np.ndarray) -> Season | None:
    """The season of a record that leaves out four weeks or more of every year."""
    jumps = np.diff(steps)
    if grid.is_yearly or (jumps.max(initial=1) - 1) * grid.days < SHORTEST_BREAK_DAYS - 1:
        return None
    months, offsets = grid.calendar.month_and_offset(grid.start_of(steps))
    days = months * 31 + offsets // DAY
    is_held = np.zeros(PADDED_YEAR, bool)
    for later in range(max(31 * grid.span.months, 1)):
        is_held[(days + later) % PADDED_YEAR] = True
    # A break is measured in the days that really exist, in a leap year.
    lengths = np.diff(grid.calendar.month_start(2000 * 12 + np.arange(13))) / DAY
    real_days = np.flatnonzero(np.arange(31) < np.rint(lengths)[:, None])
    held = np.flatnonzero(is_held[real_days])
    unheld = np.diff(held, append=held[0] + len(real_days)) - 1
    # The days between two steps of several days are no break.
    breaks = np.flatnonzero(unheld >= SHORTEST_BREAK_DAYS + max(grid.span.ticks // DAY - 1, 0))
    if not len(breaks):
        return None
    breaks = np.roll(breaks, -unheld[breaks].argmax())  # The longest comes first.
    firsts = real_days[held[(breaks + 1) % len(held)]]
    lasts = real_days[held[np.roll(breaks, -1)]]
    if len(np.unique((days - firsts[0]) // PADDED_YEAR)) < FEWEST_YEARS:
        return None
    text = ", ".join(
        f"{_day_name(a)} to {_day_name(b)}" for a, b in zip(firsts, lasts, strict=True)
    )
    starts, stops = (firsts[0] + (edge - firsts[0]) % PADDED_YEAR for edge in (firsts, lasts))
    return Season(tuple(zip(starts.tolist(), (stops + 1).tolist(), strict=True)), text)


def _day_name(day: int) -> str:
    return f"{day % 31 + 1} {MONTHS[day // 31].title()}"


def _ticks_of_days(calendar: Calendar, years: np.ndarray, days: Any) -> np.ndarray:
    """The ticks of these days in each year. A day that a month lacks is the next month's first."""
    months, day = np.divmod((years[:, None] * PADDED_YEAR + np.array(days)).ravel(), 31)
    return np.minimum(calendar.month_start(months) + day * DAY, calendar.month_start(months + 1))

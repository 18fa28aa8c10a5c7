"""A date far from all the others, which is more often mistyped than not."""

from collections.abc import Callable

import numpy as np

from xevmiss.io.calendars import DAY, Calendar

MOST_LONE = 3  # dates at one end
FEWEST_OTHERS = 5
TIMES_USUAL_SPACING = 10


def lone_date_notes(calendar: Calendar, ticks: np.ndarray) -> list[str]:
    """The ticks are sorted."""
    return _notes(ticks, 366 * DAY, calendar.describe)


def lone_year_notes(years: np.ndarray) -> list[str]:
    return _notes(np.unique(years[np.isfinite(years)]), 1, "{:g}".format)


def _notes(times: np.ndarray, year: int, describe: Callable[[int], str]) -> list[str]:
    n = len(times)
    ends = range(min(MOST_LONE, n // FEWEST_OTHERS), -1, -1)
    # The narrowest core is tried first, so that one far date does not hide another.
    for first, stop in ((a, n - b) for a in ends for b in ends if a + b):
        span = times[stop - 1] - times[first]
        far = max(span / 2, TIMES_USUAL_SPACING * span / (stop - first), year)
        jumps = [times[row] - times[row - 1] for row in (first, stop) if 0 < row < n]
        if stop - first >= FEWEST_OTHERS and min(jumps) > far:
            lone = [describe(time) for time in (*times[:first], *times[stop:])]
            return [
                f"{' and '.join(lone)} lie{'s' * (len(lone) == 1)} far from the rest of the "
                f"record, which runs from {describe(times[first])} to {describe(times[stop - 1])}. "
                "Correct a mistyped date. A historical event is no random block: leave it out, or "
                "give from_blocks the years around it with upper=."
            ]
    return []

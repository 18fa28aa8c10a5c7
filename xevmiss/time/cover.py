"""The stretch of time that each row covers, and whether rows tile a longer one.

A day's total is whole only if its values cover the day with no hole and no overlap. On a regular
grid of steps, counting the values shows that. This file is for the records where it does not: four
hourly totals a day, or a gauge that went from hourly values to one every ten minutes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xevmiss.time.calendars import DAY, SECOND
from xevmiss.time.steps import StepGrid
from xevmiss.time.timestamps import Timestamps, commonest

ENOUGH_FOR_A_SAMPLING = 30  # So many equal spacings in a row are no accident of the gaps.
FEWEST_IN_A_RUN = 3
FEWEST_DAYS = 14  # Fewer do not show which times of day a record keeps to.


@dataclass(frozen=True, eq=False)
class Cover:
    """When each row starts and stops, in ticks, in order of time."""

    start: np.ndarray
    stop: np.ndarray

    @cached_property
    def usual_length(self) -> int:
        return commonest(self.stop - self.start)

    @cached_property
    def is_uniform(self) -> bool:
        return bool(np.all(self.stop - self.start == self.usual_length))

    @cached_property
    def _breaks_before(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.start[1:] != self.stop[:-1]))

    def n_needed(self, first: np.ndarray, stop: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """How many values make each sum whole, given its rows and the ticks that it is for.

        Where the rows do not tile that time, it is more than there are.
        """
        n_rows = stop - first
        first = np.minimum(first, len(self.start) - 1)
        last = np.maximum(stop - 1, first)
        is_unbroken = (n_rows > 0) & (self._breaks_before[last] == self._breaks_before[first])
        tiles = is_unbroken & (self.stop[last] - self.start[first] == duration)
        return np.where(tiles, n_rows, np.maximum(n_rows + 1, -(-duration // self.usual_length)))


def cover_from_bounds(times: Timestamps, bounds: np.ndarray, grid: StepGrid | None) -> Cover | None:
    """What the bounds say. None if they add nothing: each value covers one step of the grid."""
    bounds = bounds if times.order is None else bounds[times.order]
    start, stop = np.sort([times.calendar.ticks(bounds[:, k]) for k in (0, 1)], axis=0)
    if len(start) < 2 or np.any(stop == start):
        return None
    if grid is not None:
        steps = grid.step_of(times.ticks)
        shares = (stop - start) / (grid.start_of(steps + 1) - grid.start_of(steps))
        # Many files end a day at 23:59 or at its last reading, and a month on its last day.
        if np.all((shares >= 0.74) & (shares < 1.2)):
            return None
    start, stop = ((ticks + SECOND // 2) // SECOND * SECOND for ticks in (start, stop))
    return Cover(start, stop)


def cover_from_spacing(ticks: np.ndarray) -> Cover | None:
    """For a record that changed its sampling, each value covers the spacing of its own time.

    None if it has one sampling, or if its times are mostly irregular.
    """
    spacing = np.diff(ticks)
    if len(spacing) < 2 * ENOUGH_FOR_A_SAMPLING or spacing.min() == spacing.max():
        return None
    firsts = np.flatnonzero(np.diff(spacing, prepend=0))
    counts = np.diff(firsts, append=len(spacing))
    samplings = np.unique(spacing[firsts[counts >= ENOUGH_FOR_A_SAMPLING]])
    samplings = samplings[samplings <= DAY]
    is_run = np.repeat(np.isin(spacing[firsts], samplings) & (counts >= FEWEST_IN_A_RUN), counts)
    if len(samplings) < 2 or is_run.mean() < 0.5:
        return None
    lengths = np.full(len(ticks), samplings[0])
    # The last row of a run has the run's spacing, unless the next row comes sooner.
    lengths[1:][is_run] = np.minimum(spacing, np.append(spacing[1:], spacing[-1]))[is_run]
    lengths[:-1][is_run] = spacing[is_run]
    return Cover(ticks, ticks + lengths)


def find_hours_kept(grid: StepGrid, steps: np.ndarray) -> np.ndarray | None:
    """Which of a day's steps a record keeps to, as one that is read at 06, 12 and 18 h does.

    Step k is the day's step k % len(result). None if the record has them all.
    """
    if grid.is_zoned or not 0 < grid.span.ticks < DAY or DAY % grid.span.ticks:
        return None
    if steps[-1] - steps[0] < len(steps):
        return None
    per_day = DAY // grid.span.ticks
    counts = np.bincount(steps % per_day, minlength=per_day)
    is_kept = counts > 0.01 * counts.max()
    n_days = np.count_nonzero(np.diff(steps // per_day)) + 1
    # In a list of events, some times of day are absent by chance.
    is_routine = n_days >= FEWEST_DAYS and counts[is_kept].min() >= 0.5 * n_days
    return is_kept if is_routine and not is_kept.all() else None

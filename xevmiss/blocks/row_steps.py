"""The step of each of a record's rows."""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.step_inference import counted_grid, inferred_grid
from xevmiss.blocks.steps import StepGrid, given_grid
from xevmiss.io.calendars import DAY, Gregorian
from xevmiss.io.lone_dates import lone_date_notes
from xevmiss.io.record import Record
from xevmiss.io.time_bounds import lost_bounds_notes

ANY_NUMBER = 2**62


@dataclass(frozen=True, eq=False)
class Sampling:
    steps: np.ndarray  # of the rows, in order of time
    order: np.ndarray | None = None  # The rows in order of time, unless they are so already
    grid: StepGrid | None = None  # None if the record has no dates
    value_grid: StepGrid | None = None  # Finer than `grid` if steps are totals. None if irregular.
    notes: tuple[str, ...] = ()

    def n_values(self, last_steps: np.ndarray, window: int) -> np.ndarray:
        """How many values the windows that end at these steps hold, if they are complete."""
        if self.grid is None or self.value_grid is self.grid:
            return np.full(len(last_steps), window)
        if self.value_grid is None:
            return np.full(len(last_steps), ANY_NUMBER)
        edges = [self.grid.start_of(last_steps + offset) for offset in (1 - window, 1)]
        clock = self.value_grid.calendar
        if isinstance(clock, Gregorian) and clock.zone and not self.grid.is_zoned:
            edges = [clock.from_local(ticks) for ticks in edges]
        return self.value_grid.first_from(edges[1]) - self.value_grid.first_from(edges[0])


def find_sampling(record: Record, options: BlockOptions) -> Sampling:
    if record.dates is None:
        return Sampling(np.arange(record.array.sizes[record.dim]))
    span, months = options.step_span, options.months
    times = record.timestamps(span is not None and (span.months > 0 or span.ticks >= DAY))
    first_month = months[0] - 1 if months else getattr(options.block_span, "first_month", 0)
    value_grid: StepGrid | None
    if span is None:
        grid = value_grid = inferred_grid(times, first_month)
    elif options.statistic is None:
        grid = value_grid = counted_grid(times, span, first_month, options.turning_months)
    else:
        grid, value_grid = given_grid(times, span, first_month), _value_grid(record, options)
        if value_grid and value_grid.days > 1.03 * grid.days:
            raise ValueError(
                f"step='{span}' is shorter than the record's own step, '{value_grid.span}', so "
                f"it has no {options.statistic}. Give a longer step, or leave it out."
            )
    notes = lone_date_notes(times.calendar, times.ticks)
    if record.time_bounds is None and "point" not in str(record.array.attrs.get("cell_methods")):
        notes += lost_bounds_notes(record.array, record.dim, times)
    return Sampling(grid.step_of(times.ticks), times.order, grid, value_grid, tuple(notes))


def _value_grid(record: Record, options: BlockOptions) -> StepGrid | None:
    try:
        return inferred_grid(record.timestamps(), 0)
    except ValueError:
        if options.min_periods is not None:
            return None
    raise ValueError(
        f"The times of {record.dim!r} fit no regular step, so they do not say when the "
        f"{options.statistic} of a step is complete. Give min_periods=, the fewest values with "
        "which one counts."
    )

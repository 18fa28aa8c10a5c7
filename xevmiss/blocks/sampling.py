"""The step of each row, and how many values make the sum or the mean of some steps whole.

On a regular grid, that number is a count of the grid's steps. Where the values leave holes, overlap
or change their length, it comes from the time that each one covers (`time/cover.py`).
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from xevmiss.blocks.options import BlockOptions
from xevmiss.io.periods import READ_AS, period_name, period_words
from xevmiss.io.products import is_sum
from xevmiss.io.record import Record
from xevmiss.time.calendars import DAY, Calendar, Gregorian
from xevmiss.time.cover import Cover, cover_from_bounds, cover_from_spacing, find_hours_kept
from xevmiss.time.steps import StepGrid, aligned_grid, grid_for_step, infer_grid
from xevmiss.time.timestamps import Timestamps, commonest, lone_date_notes, lost_bounds_notes

ANY_NUMBER = 2**62  # The values in a complete window, if the times are too irregular to say
# Units of a depth. Such values add up to the same total, however often they were taken.
DEPTH = re.compile(r"(?i)([\d.e/ -]*)(mm|cm|m|in|inch(es)?|millimet\w+|(kg|l)\W*m\W*[2²])")
LONG_LOSS_DAYS = 90  # A longer run of steps that hold values, but no whole sum, is warned of.


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a record's rows lie on a grid of steps."""

    steps: np.ndarray  # of the rows, in order of time
    order: np.ndarray | None = None  # The rows in order of time, unless they are so already
    grid: StepGrid | None = None  # None if the record has no dates
    value_grid: StepGrid | None = None  # That of the raw values. None if they are irregular.
    notes: tuple[str, ...] = ()
    cover: Cover | None = None  # Given if counting the values does not show that a sum is whole
    clock: Calendar | None = None  # That of the raw values
    hours_kept: np.ndarray | None = None  # Which of a day's values count, if not all
    remark: str | None = None  # What was made of the times, for the summary

    def n_values(self, last_steps: np.ndarray, window: int) -> np.ndarray:
        """How many values the windows that end at these steps hold, if they are complete."""
        if self.grid is None or (self.value_grid is self.grid and self.cover is None):
            return np.full(len(last_steps), window)
        bounds = [last_steps + 1 - window, last_steps + 1]
        start, stop = (self.grid.start_of(steps) for steps in bounds)
        if isinstance(self.clock, Gregorian) and self.clock.zone and not self.grid.is_zoned:
            start, stop = self.clock.from_local(start), self.clock.from_local(stop)
        if self.cover:
            first_rows, stop_rows = np.searchsorted(self.steps, bounds)
            return self.cover.n_needed(first_rows, stop_rows, stop - start)
        if self.value_grid is None:
            return np.full(len(last_steps), ANY_NUMBER)
        counts = self.value_grid.first_from(stop) - self.value_grid.first_from(start)
        kept = self.hours_kept
        return counts if kept is None else counts * kept.sum() // len(kept)


def find_sampling(record: Record, options: BlockOptions) -> Sampling:
    """Find the grid of steps, from `step=` or else from the record's own times."""
    if record.dates is None:
        return Sampling(np.arange(record.array.sizes[record.dim]))
    span, months = options.step_span, options.months
    times = raw = record.timestamps(span is not None and (span.months > 0 or span.ticks >= DAY))
    first_month = months[0] - 1 if months else getattr(options.block_span, "first_month", 0)
    value_grid: StepGrid | None
    if span is None:
        grid = value_grid = infer_grid(times, first_month)
    elif options.statistic is None:
        grid = value_grid = grid_for_step(times, span, first_month, options.turning_months)
    else:
        raw = record.timestamps() if getattr(record.dates, "tz", None) else times
        grid, value_grid = aligned_grid(times, span, first_month), _regular_grid(raw)
        if value_grid and value_grid.days > 1.03 * grid.days:
            raise ValueError(
                f"{options.as_given('step')} is shorter than the record's own step, "
                f"'{value_grid.span}', so it has no {options.statistic}. Give a longer step, or "
                "leave it out."
            )
    sampling = Sampling(
        grid.step_of(times.ticks), times.order, grid, value_grid, clock=raw.calendar
    )
    sampling = _with_cover(sampling, record, options, raw)
    if sampling.value_grid is None and sampling.cover is None and options.min_periods is None:
        raise ValueError(
            f"The times of {record.dim!r} fit no regular step, so they do not say when the "
            f"{options.statistic} of a step is complete. Give min_periods=, the fewest values with "
            "which one counts."
        )
    sampling = _with_hours_kept(sampling, record, options, raw)
    notes = [*sampling.notes, *lone_date_notes(times.calendar, times.ticks)]
    if span and options.statistic and not options.min_periods and not sampling.notes:
        notes += _lost_step_notes(sampling, grid, options)
    if record.time_bounds is None and "point" not in str(record.array.attrs.get("cell_methods")):
        notes += lost_bounds_notes(record.array, record.dim, times)
    return replace(sampling, notes=tuple(notes))


def _regular_grid(times: Timestamps) -> StepGrid | None:
    try:
        return infer_grid(times, 0)
    except ValueError:
        return None


def _with_cover(
    sampling: Sampling, record: Record, options: BlockOptions, times: Timestamps
) -> Sampling:
    """The sampling with the time that each value covers, if that decides which sums are whole."""
    array, statistic = record.array, options.statistic
    is_labelled = READ_AS in array.attrs or is_sum(array.variable)
    units = array.attrs.get("units")
    adds_up = statistic == "mean" or is_labelled or not units or DEPTH.fullmatch(str(units).strip())
    if record.time_bounds is None:
        if not (statistic and options.step_span and adds_up):
            return sampling
        cover = cover_from_spacing(times.ticks)
        if cover is None:
            return sampling
        lengths = " or ".join(map(period_words, np.unique(cover.stop - cover.start).tolist()))
        remark = f"each covers {lengths}, as the sampling changes"
        return replace(sampling, cover=cover, remark=remark)
    if not (statistic or is_labelled):
        return sampling
    # A step that the user gave, with no statistic, says nothing of the values' own.
    own_grid = _regular_grid(times) if options.step_span and not statistic else sampling.value_grid
    cover = cover_from_bounds(times, record.time_bounds, own_grid)
    if cover is None or not (cover.is_uniform or adds_up):
        return sampling
    notes = _cover_notes(record, options, cover, times) if statistic != "mean" else []
    is_needed = statistic == "sum" or (statistic and not cover.is_uniform)
    return replace(sampling, cover=cover if is_needed else None, notes=tuple(notes))


def _cover_notes(
    record: Record, options: BlockOptions, cover: Cover, times: Timestamps
) -> list[str]:
    """A note if the values, as a rule, leave holes between them or overlap."""
    length, spacing = cover.usual_length, commonest(np.diff(times.ticks))
    if not cover.is_uniform or length == spacing or options.min_periods:
        return []
    fact = (
        f"Each value of {record.array.name or 'the record'!r} covers {period_words(length)}, and "
        f"they are {period_words(spacing)} apart."
    )
    if length > spacing:
        remedy = "They overlap, so they make no sum. Select those that follow one another."
        return [f"{fact} {remedy}"] if options.statistic else []
    result = "no sum of them is whole" if options.statistic else "their extremes are too mild"
    remedy = "Download every step."
    if spacing == DAY and not np.any(cover.stop % DAY):  # Off its own grid, it passes for ERA5.
        remedy += " If these are ERA5-Land's totals, open them with accumulation='running'."
    if period_name(record.array):  # Rolling and coarsening keep the periods of the single values.
        remedy += " If you summed the steps yourself, leave that to step= or window=."
    return [f"{fact} They leave holes, so {result}. {remedy}"]


def _with_hours_kept(
    sampling: Sampling, record: Record, options: BlockOptions, times: Timestamps
) -> Sampling:
    """Times of day at which a record is never read are no gaps, as a closed season is none.

    That holds for single values and for the means of days. A sum needs the whole day.
    """
    grid, span = sampling.value_grid, options.step_span
    is_single = span is None and options.windows == (1,)
    is_daily_mean = options.statistic == "mean" and span and not span.ticks % DAY
    if grid is None or sampling.cover or record.time_bounds is not None:
        return sampling
    if not (is_single or is_daily_mean):
        return sampling
    kept = find_hours_kept(grid, sampling.steps if is_single else grid.step_of(times.ticks))
    if kept is None:
        return sampling
    remark = f"{kept.sum()} are expected in a day, at the times that the record keeps to"
    return replace(sampling, hours_kept=kept, remark=remark)


def _lost_step_notes(sampling: Sampling, grid: StepGrid, options: BlockOptions) -> list[str]:
    """A note if, for a long time, the rows are too few to make any step whole."""
    firsts = np.flatnonzero(np.diff(sampling.steps, prepend=sampling.steps[0] - 1))
    held, counts = sampling.steps[firsts], np.diff(firsts, append=len(sampling.steps))
    needed = sampling.n_values(held, 1)
    whole = np.flatnonzero(counts >= needed)
    edges = np.concatenate([[-1], whole, [len(held)]])
    longest = np.diff(edges).argmax()
    lost = slice(edges[longest] + 1, edges[longest + 1])
    n_lost = len(held[lost])
    if n_lost < 3 or (len(whole) and n_lost * grid.days < LONG_LOSS_DAYS):
        return []
    first, last = (grid.calendar.describe(tick) for tick in grid.start_of(held[lost][[0, -1]]))
    usual = commonest(counts[lost])
    return [
        f"From {first} to {last}, no step of '{grid.span}' has a whole {options.statistic}, so all "
        f"count as missing. Most hold {usual} of {commonest(needed[lost])} values. If that is a "
        f"coarser sampling, and they cover the step, give min_periods={usual}."
    ]

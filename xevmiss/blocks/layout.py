"""Which steps could have been observed, and to which block each belongs.

This is where n, the number of possible values in a block, comes from. Steps are numbered along a
regular grid that is never built, so its length costs nothing. `sampling.py` gives each row of
the record its step, `Boundaries` says where blocks begin and end, and a `Layout` is made from both.
Whatever works from a layout needs no calendar.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xevmiss.time.calendars import DAY, LONGEST_YEARS
from xevmiss.time.seasons import Season
from xevmiss.time.steps import Span, StepGrid

WHOLE_ENOUGH = 0.9  # A block counts as whole if this much of it lies inside the record.
PARTS = 8  # Each block is cut into so many equal parts, to tell where its gaps and extremes lie.
MAX_BLOCKS = 200_000
MAX_STEPS = 2**31 - 1  # Counts are 32-bit.
# The years, quarters and months that a user's labels may turn out to mark
CALENDAR_BLOCKS = [
    *(Span(months=12, first_month=month) for month in range(12)),
    *(Span(months=3, first_month=month, cycle=3) for month in range(3)),
    Span(months=1, cycle=1),
]


@dataclass(frozen=True, eq=False)
class Runs:
    """Sorted, disjoint runs of steps, each from its start up to its stop."""

    start: np.ndarray
    stop: np.ndarray

    def find(self, steps: np.ndarray) -> np.ndarray:
        """The run that holds each step, or -1."""
        run = np.searchsorted(self.start, steps, side="right") - 1
        return np.where(steps < np.append(self.stop, 0)[run], run, -1)

    def count_before(self, steps: np.ndarray) -> np.ndarray:
        """How many of the runs' steps come before each step."""
        run = np.maximum(np.searchsorted(self.start, steps, side="right") - 1, 0)
        length = self.stop - self.start
        return (np.cumsum(length) - length)[run] + np.clip(steps - self.start[run], 0, length[run])

    def step_at(self, counts: np.ndarray) -> np.ndarray:
        """The step that has so many of the runs' steps before it."""
        before = self.count_before(self.start)
        run = np.searchsorted(before, counts, side="right") - 1
        return self.start[run] + counts - before[run]

    def within(self, other: "Runs") -> "Runs":
        """The steps that are in both."""
        edges = np.unique(np.concatenate([self.start, self.stop, other.start, other.stop]))
        is_shared = (self.find(edges[:-1]) >= 0) & (other.find(edges[:-1]) >= 0)
        return Runs(edges[:-1][is_shared], edges[1:][is_shared])


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks that a record's time axis touches."""

    row_step: np.ndarray  # Each row's step, in order. Rows share a step only under `step=`.
    possible: Runs  # The steps that could have been observed
    block_start: np.ndarray  # A block holds the possible steps from its start to the next one's.
    keeps_edges: bool  # Whether a part block at either end of a record counts
    steps_per_day: float  # 1 if there are no dates

    @cached_property
    def offsets(self) -> np.ndarray:
        """The number of possible steps before each block, and before the end."""
        return self.possible.count_before(np.append(self.block_start, self.possible.stop[-1]))

    @cached_property
    def n_possible(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def row_block(self) -> np.ndarray:
        """Each row's block, or -1 for a row that is in none."""
        run_block = np.searchsorted(self.block_start, self.possible.start, side="right") - 1
        edges = np.column_stack([self.possible.start, self.possible.stop]).ravel()
        rows = np.diff(np.searchsorted(self.row_step, edges), prepend=0, append=len(self.row_step))
        blocks = np.full(len(rows), -1)
        blocks[1::2] = run_block
        return np.repeat(blocks, rows)

    @cached_property
    def row_position(self) -> np.ndarray:
        """Each row's place among the possible steps of its block."""
        return self.possible.count_before(self.row_step) - self.offsets[self.row_block]

    @cached_property
    def row_part(self) -> np.ndarray:
        """Which of the `PARTS` of its block each row is in, or 0 for a row in no block."""
        part = self.row_position * PARTS // self.n_possible[self.row_block]
        return np.where(self.row_block < 0, 0, part).astype(np.uint8)

    @cached_property
    def in_table(self) -> slice:
        """The blocks that the table holds: those that lie inside the time axis."""
        inside = np.flatnonzero(self.in_record(self.row_step[0], self.row_step[-1]))
        return slice(inside[0], inside[-1] + 1) if len(inside) else slice(0, 0)

    @cached_property
    def first_steps(self) -> np.ndarray:
        return self.possible.start[np.searchsorted(self.possible.start, self.block_start)]

    @cached_property
    def last_steps(self) -> np.ndarray:
        following = np.append(self.block_start[1:], self.possible.stop[-1])
        return self.possible.stop[np.searchsorted(self.possible.start, following) - 1] - 1

    def in_record(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Which blocks lie inside each record, given its first and last step. On (..., block)."""
        start = self.possible.count_before(np.asarray(first))[..., None].astype(np.int64)
        stop = self.possible.count_before(np.asarray(last) + 1)[..., None].astype(np.int64)
        needed = 1 if self.keeps_edges else np.ceil(WHOLE_ENOUGH * self.n_possible - 1e-9)
        needed = np.asarray(needed, np.int64)
        reaches_in = (start <= self.offsets[1:] - needed) & (stop >= self.offsets[:-1] + needed)
        return reaches_in & (stop - start >= needed)


# Where blocks begin and end


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Candidate blocks. Those that turn out to hold no possible step are dropped later."""

    blocks: Runs
    per_year: float | None = None
    start_ticks: np.ndarray | None = None  # The blocks' times, if the calendar sets them
    stop_ticks: np.ndarray | None = None
    labels: np.ndarray | None = None
    covered: Runs | None = None  # The steps that have a block, if blocks have holes


def blocks_by_span(grid: StepGrid, steps: np.ndarray, span: Span) -> Boundaries:
    """Blocks of one length. As in pandas, the first is the one that holds the first step."""
    ends = grid.start_of(steps[[0, -1]])
    months, offsets = grid.calendar.month_and_offset(ends)
    if span.months:
        first = months[0] - (months[0] - span.first_month) % span.cycle
        edges = first + span.months * _edge_numbers((months[1] - first) // span.months)
        ticks, per_year = grid.calendar.month_start(edges), 12 / span.months
    else:
        first = ends[0] - offsets[0] % DAY
        if span.first_weekday is not None:
            first -= (grid.calendar.weekday(ends[0]) - span.first_weekday) % 7 * DAY
        ticks = first + span.ticks * _edge_numbers((ends[1] - first) // span.ticks)
        per_year = grid.calendar.days_per_year * DAY / span.ticks
    return _blocks_between(grid, ticks[:-1], ticks[1:], per_year)


def blocks_by_months(grid: StepGrid, steps: np.ndarray, months: tuple[int, ...]) -> Boundaries:
    """One block a year, of these consecutive months."""
    first = years_around(grid, steps) * 12 + months[0] - 1
    starts, stops = grid.calendar.month_start(first), grid.calendar.month_start(first + len(months))
    return _blocks_between(grid, starts, stops, 1.0)


def blocks_by_season(grid: StepGrid, steps: np.ndarray, season: Season, n_years: int) -> Boundaries:
    """Blocks of whole years, which start when the season does."""
    ticks = season.starts(grid.calendar, years_around(grid, steps, n_years))
    first = np.searchsorted(grid.first_from(ticks), steps[0], side="right") - 1
    ticks = ticks[first::n_years]
    return _blocks_between(grid, ticks[:-1], ticks[1:], 1 / n_years)


def blocks_by_count(steps: np.ndarray, length: int) -> Boundaries:
    """Blocks of so many steps, counted from the first."""
    edges = steps[0] + length * _edge_numbers((steps[-1] - steps[0]) // length)
    return Boundaries(Runs(edges[:-1], edges[1:]))


def runs_of_hours(is_kept: np.ndarray, steps: np.ndarray, blocks: Runs) -> Runs:
    """The blocks' steps at these times of day, and any others at which the record has a row."""
    first = blocks.start[0]
    is_possible = is_kept[np.arange(first, blocks.stop[-1]) % len(is_kept)]
    is_possible[steps[(steps >= first) & (steps < blocks.stop[-1])] - first] = True
    edges = first + np.flatnonzero(np.diff(is_possible, prepend=False, append=False))
    return Runs(edges[::2], edges[1::2])


def years_around(grid: StepGrid, steps: np.ndarray, margin: int = 1) -> np.ndarray:
    """The years that the steps touch, and `margin` more on either side."""
    first, last = grid.calendar.month_of(grid.start_of(steps[[0, -1]])) // 12
    return np.arange(first - margin, last + margin + 1)


def require_short_enough(n_steps: int, years: float = 0.0) -> None:
    if n_steps > MAX_STEPS or years > LONGEST_YEARS:
        raise ValueError(
            f"A block would have {n_steps:,} steps, and the limit is {MAX_STEPS:,} steps or "
            f"{LONGEST_YEARS} years. Use blocks of a year, or count at a longer step with step=."
        )


def _require_few_enough(n_blocks: int) -> None:
    if n_blocks > MAX_BLOCKS:
        raise ValueError(
            f"That makes {n_blocks:,} blocks, and the limit is {MAX_BLOCKS:,}. Use a longer block, "
            "or look for a mistyped date at either end of the record."
        )


def _edge_numbers(last_block: int) -> np.ndarray:
    """The numbers of the edges of all the blocks up to this one, counted from 0."""
    _require_few_enough(last_block + 1)
    return np.arange(last_block + 2)


def _blocks_between(
    grid: StepGrid, starts: np.ndarray, stops: np.ndarray, per_year: float
) -> Boundaries:
    """The blocks between these times, in ticks, as runs of steps."""
    blocks = Runs(grid.first_from(starts), grid.first_from(stops))
    if np.any(blocks.stop <= blocks.start) or (
        grid.is_yearly and np.max(stops - starts) < 359 * DAY
    ):
        raise ValueError(
            f"The blocks are shorter than the record's step, '{grid.span}'. Use a longer block "
            "and no season, or give block extremes to xevmiss.from_blocks."
        )
    return Boundaries(blocks, per_year, starts, stops)


# Blocks that the user marks with a label on each row


def blocks_by_labels(
    labels: np.ndarray, steps: np.ndarray, grid: StepGrid | None, in_season: Runs | None
) -> Boundaries:
    """One block for each label. A row whose label is missing is in no block."""
    codes, names = pd.factorize(labels)
    names = np.asarray(names)
    labelled = codes[codes >= 0]
    if not len(names):
        raise ValueError("Every label in block is missing. Give each row its block's label.")
    if np.any(np.diff(labelled) < 0):
        name = names[labelled[np.argmax(np.diff(labelled) < 0) + 1]]
        raise ValueError(
            f"The block label {name} comes back after other labels. Give each block a label of "
            "its own, such as its year; for the same months of every year, use season=."
        )
    _require_few_enough(len(names))
    if np.any((np.diff(steps) == 0) & (np.diff(codes) != 0)):
        raise ValueError("The block label changes inside a step. Use a shorter step.")
    if (
        grid
        and len(labelled) == len(codes)
        and (found := _match_calendar_blocks(codes, names, steps, grid))
    ):
        return found
    return _blocks_as_labelled(codes, names, steps, grid, in_season)


def _match_calendar_blocks(
    codes: np.ndarray, names: np.ndarray, steps: np.ndarray, grid: StepGrid
) -> Boundaries | None:
    """Labels that mark calendar years, quarters or months get their counts from the calendar."""
    changes = np.flatnonzero(np.diff(codes))
    if not len(changes):
        return None
    firsts, lasts = steps[np.append(0, changes + 1)], steps[np.append(changes, -1)]
    for span in CALENDAR_BLOCKS:
        try:
            found = blocks_by_span(grid, steps, span)
        except ValueError:  # These blocks are shorter than a step, or too many.
            continue
        blocks = found.blocks
        held = blocks.find(firsts)
        if np.any(held != blocks.find(lasts)) or not np.diff(held).all():
            continue
        if names.dtype.kind in "iuf" and np.all(names - held == names[0]):
            labels = np.arange(held[-1] + 1, dtype=names.dtype) + names[0]
            return Boundaries(blocks, found.per_year, labels=labels)
        return Boundaries(Runs(blocks.start[held], blocks.stop[held]), found.per_year, labels=names)
    return None


def _blocks_as_labelled(
    codes: np.ndarray,
    names: np.ndarray,
    steps: np.ndarray,
    grid: StepGrid | None,
    in_season: Runs | None,
) -> Boundaries:
    """Each block holds the steps from its first row to its last, except for unlabelled rows."""
    firsts = np.flatnonzero(np.diff(codes, prepend=-2))
    start, stop = steps[firsts], steps[np.append(firsts[1:], len(steps)) - 1] + 1
    count = in_season.count_before if in_season else np.asarray
    unclaimed = np.flatnonzero(count(start[1:]) > count(stop[:-1]))
    if grid and len(unclaimed):
        date = grid.calendar.describe(grid.start_of(stop[unclaimed[:1]])[0])
        raise ValueError(
            f"The rows from {date} are absent, between two block labels, so neither block can be "
            "counted. Reindex the record to every step before you label it, or give block as an "
            "offset such as 'YS-OCT'."
        )
    run_code = codes[firsts]
    start, stop, run_code = start[run_code >= 0], stop[run_code >= 0], run_code[run_code >= 0]
    first_run = np.searchsorted(run_code, np.arange(len(names)))
    last_run = np.append(first_run[1:], len(start)) - 1
    inner = (stop[last_run] - start[first_run])[1:-1]
    # A short block at either end of the axis is taken to be a part of one of the usual length.
    if grid and len(inner):
        short, usual = WHOLE_ENOUGH * inner.min(), int(np.median(inner))
        if codes[0] >= 0 and stop[last_run[0]] - start[0] < short:
            start[0] = stop[last_run[0]] - usual
        if codes[-1] >= 0 and stop[-1] - start[first_run[-1]] < short:
            stop[-1] = start[first_run[-1]] + usual
    blocks = Runs(start[first_run], stop[last_run])
    return Boundaries(blocks, labels=names, covered=Runs(start, stop))

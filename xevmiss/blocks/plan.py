"""Everything about a record's blocks that its time axis decides, before any value is read."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.layout import (
    Boundaries,
    Layout,
    Runs,
    by_count,
    by_labels,
    by_months,
    by_season,
    by_span,
    find_sampling,
    require_short_enough,
    years_around,
)
from xevmiss.blocks.options import BlockOptions, Recipe
from xevmiss.blocks.windows import Windowed, quantity_of, window_lengths, windowed
from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import EXTREME_LEFT_OUT, SEASONAL_BLOCKS
from xevmiss.core.messages import warn
from xevmiss.io.record import Record
from xevmiss.time.calendars import DAY, as_dates, calendar_of
from xevmiss.time.seasons import Season, inferred_season
from xevmiss.time.steps import StepGrid

# MERGED: Everything about a record's blocks that its time axis decides, before any value is read.


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    order: np.ndarray | None  # The rows in order of time, unless they are so already
    grid: StepGrid | None  # None if the record has no dates
    coordinates: dict[str, np.ndarray]  # of the blocks in the table
    attributes: dict[str, Any]
    recipe: Recipe
    quantity: dict[str, str | None]  # Its name and units, where they are not the record's
    notes: list[str]  # to warn with


def plan_blocks(record: Record, options: BlockOptions) -> Plan:
    if options.has_window_list:
        raise ValueError(f"This takes one window, not a list. Give window={options.window[0]!r}.")  # type: ignore[index]
    return plan_windows(record, options)[0]


def plan_windows(record: Record, options: BlockOptions) -> list[Plan]:
    """One plan for each window."""
    own_block = record.array.attrs.get(
        "default_block"
    )  # Such as the water years of a file of peaks
    if own_block and not {"block", "season"} & set(options.given()):
        options = options.changed(block=own_block)
    sampling = find_sampling(record, options)
    lengths = window_lengths(options, sampling)
    quantity, notes = quantity_of(record.array, options, sampling, lengths)
    grid, steps = sampling.grid, sampling.steps
    season = inferred_season(grid, steps) if grid else None
    reach = _years_in_block(options, grid, steps, season)
    in_season = _season_runs(grid, steps, season, reach) if grid and season else None
    found = _find_boundaries(record, options, grid, steps, sampling.order, season, in_season)
    attributes = options.attributes(BlockOptions) | {
        "dim": str(record.dim),
        "step": str(grid.span) if grid else None,
        "inferred_season": season.text if season else None,
    }
    if season and not options.months:
        attributes["season"] = f"{season.text} (inferred)"
    plans: list[Plan] = []
    for length in lengths:
        rows = windowed(options, sampling, length)
        layout, kept = _layout(record, options, grid, rows, found, in_season)
        if plans and not in_season and plans[-1].layout.row_step is layout.row_step:
            layout = plans[-1].layout  # It keeps what it works out for each row.
        coordinates = _coordinates(record, grid, layout, found, kept)
        in_table = {name: values[layout.in_table] for name, values in coordinates.items()}
        own = {
            "window": length,
            "window_hours": grid.span.times(length).hours if grid and quantity else None,
            "blocks_per_year": _blocks_per_year(grid, layout, found.per_year, season),
        }
        said = [*sampling.notes, *notes]
        plans.append(
            Plan(layout, rows.order, grid, in_table, attributes | own, rows.recipe, quantity, said)
        )
    return plans


def _layout(
    record: Record,
    options: BlockOptions,
    grid: StepGrid | None,
    rows: Windowed,
    found: Boundaries,
    in_season: Runs | None,
) -> tuple[Layout, np.ndarray]:
    """The layout, and which of the candidate blocks it keeps."""
    steps, possible = rows.row_step, found.covered or found.blocks
    if in_season:
        # A window cannot end in a season's first steps: what comes before was never recorded.
        starts = np.minimum(in_season.start + rows.fewest_steps - 1, in_season.stop)
        possible = possible.within(Runs(starts, in_season.stop))
    holders = found.blocks.find(possible.start)
    touched = holders[(possible.stop > steps[0]) & (possible.start <= steps[-1])]
    if not len(touched):
        raise ValueError(
            f"No step of {record.dim!r} lies in a block. Check that the record covers the season, "
            "and that the season is longer than the window."
        )
    is_kept = (holders >= touched[0]) & (holders <= touched[-1])
    kept = np.unique(holders[is_kept])
    layout = Layout(
        row_step=steps,
        possible=Runs(possible.start[is_kept], possible.stop[is_kept]),
        block_start=found.blocks.start[kept],
        keeps_edges=options.edges == "keep",
        steps_per_day=1 / grid.days if grid else 1.0,
    )
    require_short_enough(int(layout.n_possible.max()))
    return layout, kept


def _years_in_block(
    options: BlockOptions, grid: StepGrid | None, steps: np.ndarray, season: Season | None
) -> float:
    """At most about this many, which is how far a block can reach past an end of the record."""
    if options.block_span:
        return options.block_span.days / 360
    days = grid.days if grid else 0.0
    if not options.block_length:
        return float(steps[-1] - steps[0]) * days / 360
    years = options.block_length * days / (season.days if season else 365)
    require_short_enough(options.block_length, years)
    return 2 * years


def _season_runs(grid: StepGrid, steps: np.ndarray, season: Season, reach: float) -> Runs:
    years = years_around(grid, steps, int(reach) + 1)
    starts, stops = season.edges(grid.calendar, years)
    return Runs(grid.first_from(starts), grid.first_from(stops))


def _find_boundaries(
    record: Record,
    options: BlockOptions,
    grid: StepGrid | None,
    steps: np.ndarray,
    order: np.ndarray | None,
    season: Season | None,
    in_season: Runs | None,
) -> Boundaries:
    if isinstance(options.block, xr.DataArray):
        labels = record.along_time(options.block, "block")
        return by_labels(labels if order is None else labels[order], steps, grid, in_season)
    span = options.block_span
    if span is None or grid is None:
        length = options.block_length or 1
        if in_season is None:
            return by_count(steps, length)
        counted = by_count(in_season.count_before(steps), length).blocks
        edges = (in_season.step_at(counted.start), in_season.step_at(counted.stop - 1) + 1)
        return Boundaries(Runs(*edges))
    if options.months:
        return by_months(grid, steps, options.months)
    if season and span.months and (span.cycle, span.first_month) == (12, 0):
        return by_season(grid, steps, season, span.months // 12)
    return by_span(grid, steps, span)


def _blocks_per_year(
    grid: StepGrid | None, layout: Layout, per_year: float | None, season: Season | None
) -> float | None:
    """Out of season, blocks shorter than a year do not happen."""
    if not (grid and season and per_year and per_year > 1):
        return per_year
    steps = layout.row_step
    starts = grid.first_from(season.starts(grid.calendar, years_around(grid, steps)))
    whole_years = starts[(starts > steps[0]) & (starts <= steps[-1])]
    return float(np.diff(np.searchsorted(layout.first_steps, whole_years)).mean())


def _coordinates(
    record: Record, grid: StepGrid | None, layout: Layout, found: Boundaries, kept: np.ndarray
) -> dict[str, np.ndarray]:
    if grid is None:
        names = record.array[record.dim].values
        starts = names[layout.block_start] if found.labels is None else found.labels[kept]
        is_years = str(record.dim).lower() == "year" and names.dtype.kind in "iu"
        years = {"year": names[np.minimum(layout.last_steps, len(names) - 1)]} if is_years else {}
        rows = {"block_start": layout.block_start, "block_end": layout.last_steps + 1}
        return {"block": starts, **rows, **years}
    calendar = grid.calendar
    starts, ends = grid.edge_before(layout.first_steps), grid.edge_before(layout.last_steps + 1)
    last = ends - 1 if grid.span.months else grid.start_of(layout.last_steps)
    if found.start_ticks is not None and found.stop_ticks is not None:
        starts, ends = found.start_ticks[kept], np.minimum(ends, found.stop_ticks[kept])
        last = np.minimum(last, ends - 1)
    coordinates = {"block": calendar.dates(starts), "block_end": calendar.dates(ends)}
    if found.labels is not None:
        coordinates |= {"block": found.labels[kept], "block_start": coordinates["block"]}
    return coordinates | {"year": (calendar.month_of(last) // 12).astype(np.int32)}


# MERGED: The part blocks at the ends of a record, which a fit leaves out.


def left_out_caution(maxima: np.ndarray, in_record: np.ndarray) -> np.ndarray:
    """For each cell whose highest value is left out. An empty block's maximum is `-inf`."""
    is_used = in_record == 1
    if is_used.all():
        return np.zeros(maxima.shape[:-1], np.int16)
    used = np.where(is_used, maxima, -np.inf).max(axis=-1)
    return np.asarray(
        ((maxima.max(axis=-1) > used) & (used > -np.inf)) * np.int16(EXTREME_LEFT_OUT)
    )


def left_out_names(plan: Plan) -> str | None:
    """Those that the time axis touches but the table lacks: by year, or else by first step."""
    layout, grid = plan.layout, plan.grid
    blocks = np.delete(np.arange(len(layout.n_possible)), layout.in_table)
    if grid is None or not len(blocks):
        names = [f"the block from step {step}" for step in layout.first_steps[blocks]]
    elif plan.attributes["blocks_per_year"] == 1:
        months = grid.calendar.month_of(grid.start_of(layout.last_steps[blocks]))
        names = [str(month // 12) for month in months]
    else:
        ticks = grid.start_of(layout.first_steps[blocks])
        names = [f"the block from {grid.calendar.describe(tick)}" for tick in ticks]
    return ", ".join(names) or None


# MERGED: How many blocks a year has, by the blocks that a table really holds.


FEWEST_YEARS = 2  # In less, a time of year that has no block may just not have come yet.
SHORTEST_BREAK_DAYS = 28
FEWER_BLOCKS = (
    "In some cells a part of the year has no value in any year, but its blocks still count "
    "towards the {:.4g} in a year, so the return levels there are too extreme (seasonal_blocks). "
    "Give season=, or select the blocks that have values from .evmiss.blocks()."
)


class Year:
    """Where in the year a table's blocks begin."""

    def __init__(self, table: xr.Dataset) -> None:
        dates = as_dates(table.get("block_start", table["block"]))
        self.stated = read_attribute(table, "blocks_per_year")
        self.is_from_record = "block" in table.attrs
        self.is_known = bool(self.stated) and dates is not None and not dates.hasnans
        if dates is None or not self.is_known:
            return
        calendar = calendar_of(dates)
        self.ticks, self.rows = np.unique(calendar.ticks(dates), return_inverse=True)
        self.length = calendar.days_per_year
        self.is_known = np.ptp(self.ticks) >= (FEWEST_YEARS - 0.01) * self.length * DAY
        self.months, offsets = calendar.month_and_offset(self.ticks)
        common_year = calendar.month_start(2001 * 12 + np.arange(12))
        self.days = (common_year[self.months % 12] - common_year[0] + offsets) / DAY
        self.is_monthly = bool(np.diff(self.months).all())

    @property
    def slots(self) -> np.ndarray:
        """Each block's month, which is as finely as cells are told apart."""
        return (self.months % 12)[self.rows]

    def count(self, is_held: np.ndarray) -> float:
        """The number of blocks in a year, if these are the blocks there are."""
        held = np.unique(self.rows[is_held])
        if not len(held):
            return self.stated
        if self.is_monthly:
            per_year = np.unique(self.months[held] // 12, return_counts=True)[1]
            found = float(len(np.unique(self.months[held] % 12)))
            if self.is_from_record and 1 <= self.stated <= np.median(per_year) - 1:
                return found  # Tables of several seasons were joined.
            if len(np.unique(self.days[held])) > 2 * found:  # These keep to no months.
                found = float(min(found, per_year.max()))
        else:
            found = self._in_season(held)
        return found if found <= self.stated - 1 else self.stated

    def _in_season(self, held: np.ndarray) -> float:
        block = np.diff(self.ticks).min() / DAY
        days = np.unique(self.days[held])
        jumps = np.diff(days, append=days[0] + self.length)
        is_break = jumps >= SHORTEST_BREAK_DAYS + min(block, np.median(jumps))
        if not is_break.any():
            return np.inf
        usual = np.mean(jumps[~is_break]) if not is_break.all() else block
        return float((jumps[~is_break].sum() + usual * is_break.sum()) / block)


def with_blocks_per_year(table: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The table with that attribute put right, and notes to warn with.

    One number serves all cells. Those that have fewer blocks are cautioned, as are all the cells
    of a lazy table whose empty blocks only show when it is computed.
    """
    year = Year(table) if table.sizes["block"] > 1 else None
    if year is None or not year.is_known or (year.stated <= 1 and not _is_crowded(year)):
        return table, []
    held = [table.variables[name] > 0 for name in ("n_observed", "n_possible")]
    known = next((v for v in held if v.chunks is None), xr.Variable("block", year.rows >= 0))
    cells = known.transpose(..., "block").values.reshape(-1, table.sizes["block"])
    in_month = _months_held(year.slots, cells)
    is_held = cells[in_month.sum(axis=-1).argmax()] if _are_apart(in_month) else cells.any(axis=0)
    count = year.count(np.asarray(is_held))
    notes = []
    if count != year.stated and not year.is_from_record:
        notes.append(
            f"blocks_per_year is {year.stated:g}, but by their dates these blocks are {count:.4g} "
            "a year, and so they are counted."
        )
    table = table.assign_attrs(blocks_per_year=count)
    if count <= 1:
        return table, notes
    n_months = in_month.sum(axis=-1).max()
    observed = held[0] if held[0].chunks is None else held[0].chunk({"block": -1})
    flags = xr.apply_ufunc(
        partial(_cautions, year.slots, n_months, count, observed.chunks is not None),
        observed,
        input_core_dims=[["block"]],
        dask="parallelized",
        output_dtypes=[np.int16],
        keep_attrs=False,
    )
    if flags.chunks is None:
        if not flags.values.any():
            return table, notes
        notes.append(FEWER_BLOCKS.format(count))
    before = table.variables.get("cautions", xr.Variable((), np.int16(0)))
    after = before | flags
    return table.assign(cautions=xr.Variable(after.dims, after.data, before.attrs)), notes


def _is_crowded(year: Year) -> bool:
    return year.is_from_record and not np.diff(year.months // 12).all()


def _months_held(slots: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    return np.stack([is_held[..., slots == month].any(axis=-1) for month in range(12)], axis=-1)


def _are_apart(in_month: np.ndarray) -> bool:
    """Whether no cell has all the months, as when tables of two seasons lie side by side."""
    return bool(in_month.sum(axis=-1).max() < in_month.any(axis=0).sum())


def _cautions(
    slots: np.ndarray, n_months: int, count: float, warns: bool, is_held: np.ndarray
) -> np.ndarray:
    n_held = _months_held(slots, is_held).sum(axis=-1)
    per_year = count * n_held / n_months
    is_short = (
        (n_held > 0) & (n_held < n_months) & (is_held.sum(axis=-1) >= FEWEST_YEARS * per_year)
    )
    if warns and is_short.any():
        warn([FEWER_BLOCKS.format(count)])
    return np.asarray(is_short * np.int16(SEASONAL_BLOCKS))

"""Everything about a record's blocks that its time axis decides, before any value is read.

A plan joins the steps (`sampling.py`) and the blocks' boundaries (`layout.py`) with the season and
the window, and holds the coordinates and attributes that the table will have.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.layout import (
    Boundaries,
    Layout,
    Runs,
    blocks_by_count,
    blocks_by_labels,
    blocks_by_months,
    blocks_by_season,
    blocks_by_span,
    require_short_enough,
    runs_of_hours,
    years_around,
)
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.sampling import Sampling, find_sampling
from xevmiss.blocks.series import Recipe
from xevmiss.blocks.windows import WindowRows, describe_quantity, window_lengths, window_rows
from xevmiss.io.periods import READ_AS
from xevmiss.io.record import Record
from xevmiss.time.seasons import Season, infer_season
from xevmiss.time.steps import StepGrid


@dataclass(frozen=True, eq=False)
class Plan:
    """How a record becomes a table, for one window."""

    layout: Layout
    order: np.ndarray | None  # The rows in order of time, unless they are so already
    grid: StepGrid | None  # None if the record has no dates
    coordinates: dict[str, np.ndarray]  # of the blocks in the table
    attributes: dict[str, Any]
    recipe: Recipe
    quantity: dict[str, str | None]  # The series' name and units, where they are not the record's
    notes: list[str]  # to warn with
    value_grid: StepGrid | None = None  # That of the raw values, if they are regular


@dataclass(frozen=True, eq=False)
class CommonPlan:
    """The part of a plan that does not depend on the window's length."""

    options: BlockOptions
    sampling: Sampling
    lengths: list[int]  # of all the windows, in steps
    season: Season | None  # The part of the year that the time axis keeps to, if any
    in_season: Runs | None
    boundaries: Boundaries
    quantity: dict[str, str | None]
    notes: list[str]


def plan_blocks(record: Record, options: BlockOptions) -> Plan:
    """The plan of an ordinary fit, which has one window or none."""
    if isinstance(options.window, tuple):
        raise ValueError(f"This takes one window, not a list. Give window={options.window[0]!r}.")
    common = _common_plan(record, options)
    return _plan_window(record, common, common.lengths[0])


def plan_windows(record: Record, options: BlockOptions) -> list[Plan]:
    """One plan for each of a list of windows."""
    common = _common_plan(record, options)
    plans: list[Plan] = []
    for length in common.lengths:
        plan = _plan_window(record, common, length)
        if plans and not common.in_season and plans[-1].layout.row_step is plan.layout.row_step:
            # The layouts are equal, and sharing one shares what it works out for each row.
            plan = replace(plan, layout=plans[-1].layout)
        plans.append(plan)
    return plans


def part_block_names(plan: Plan) -> str | None:
    """The blocks that the time axis touches but the table lacks, by year or else by first step."""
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


def _common_plan(record: Record, options: BlockOptions) -> CommonPlan:
    # A reader may suggest a block, such as the water years of a file of annual peaks.
    own_block = record.array.attrs.get("default_block")
    if own_block and not {"block", "season"} & set(options.given()):
        options = options.changed(block=own_block)
    sampling = find_sampling(record, options)
    lengths = window_lengths(options, sampling)
    quantity, notes = describe_quantity(record.array, options, sampling, lengths)
    grid, steps = sampling.grid, sampling.steps
    season = infer_season(grid, steps) if grid else None
    reach = _years_in_block(options, grid, steps, season)
    in_season = _season_runs(grid, steps, season, reach) if grid and season else None
    boundaries = _find_boundaries(record, options, sampling, season, in_season)
    notes = [*sampling.notes, *notes]
    return CommonPlan(options, sampling, lengths, season, in_season, boundaries, quantity, notes)


def _plan_window(record: Record, common: CommonPlan, length: int) -> Plan:
    options, grid, season = common.options, common.sampling.grid, common.season
    rows = window_rows(options, common.sampling, length)
    layout, kept = _make_layout(record, common, rows)
    coordinates = _block_coordinates(record, grid, layout, common.boundaries, kept)
    attributes = options.attributes(BlockOptions) | {
        "dim": str(record.dim),
        "step": str(grid.span) if grid else None,
        "inferred_season": season.text if season else None,
        "window": length,
        "window_hours": grid.span.times(length).hours if grid and common.quantity else None,
        "blocks_per_year": _blocks_per_year(grid, layout, common.boundaries.per_year, season),
    }
    remarks = [record.array.attrs.get(READ_AS), common.sampling.remark]
    if any(remarks):
        attributes[READ_AS] = "; ".join(str(remark) for remark in remarks if remark)
    if season and not options.months:
        attributes["season"] = f"{season.text} (inferred)"
    return Plan(
        layout=layout,
        order=rows.order,
        grid=grid,
        coordinates={name: values[layout.in_table] for name, values in coordinates.items()},
        attributes=attributes,
        recipe=rows.recipe,
        quantity=common.quantity,
        notes=common.notes,
        value_grid=common.sampling.value_grid,
    )


def _years_in_block(
    options: BlockOptions, grid: StepGrid | None, steps: np.ndarray, season: Season | None
) -> float:
    """A rough upper limit on a block's years, which is how far it can reach past the record."""
    if options.block_span:
        return options.block_span.days / 360
    days = grid.days if grid else 0.0
    if not options.block_length:
        return float(steps[-1] - steps[0]) * days / 360
    years = options.block_length * days / (season.days if season else 365)
    require_short_enough(options.block_length, years)
    return 2 * years


def _season_runs(grid: StepGrid, steps: np.ndarray, season: Season, reach: float) -> Runs:
    """The steps that are in season, up to `reach` years beyond either end of the record."""
    years = years_around(grid, steps, int(reach) + 1)
    starts, stops = season.edges(grid.calendar, years)
    return Runs(grid.first_from(starts), grid.first_from(stops))


def _find_boundaries(
    record: Record,
    options: BlockOptions,
    sampling: Sampling,
    season: Season | None,
    in_season: Runs | None,
) -> Boundaries:
    """Where blocks begin and end, for whichever kind of block the options ask for."""
    grid, steps, order = sampling.grid, sampling.steps, sampling.order
    if isinstance(options.block, xr.DataArray):
        labels = record.along_time(options.block, "block")
        return blocks_by_labels(labels if order is None else labels[order], steps, grid, in_season)
    span = options.block_span
    if span is None or grid is None:
        length = options.block_length or 1
        if in_season is None:
            return blocks_by_count(steps, length)
        counted = blocks_by_count(in_season.count_before(steps), length).blocks
        edges = (in_season.step_at(counted.start), in_season.step_at(counted.stop - 1) + 1)
        return Boundaries(Runs(*edges))
    if options.months:
        return blocks_by_months(grid, steps, options.months)
    if season and span.months and (span.cycle, span.first_month) == (12, 0):
        return blocks_by_season(grid, steps, season, span.months // 12)
    return blocks_by_span(grid, steps, span)


def _make_layout(record: Record, common: CommonPlan, rows: WindowRows) -> tuple[Layout, np.ndarray]:
    """The layout, and which of the candidate blocks it keeps."""
    grid, in_season, blocks = common.sampling.grid, common.in_season, common.boundaries.blocks
    steps, possible = rows.row_step, common.boundaries.covered or blocks
    if in_season:
        # A window cannot end in a season's first steps: what comes before was never recorded.
        starts = np.minimum(in_season.start + rows.fewest_steps - 1, in_season.stop)
        possible = possible.within(Runs(starts, in_season.stop))
    if common.sampling.hours_kept is not None and not common.options.step_span:
        possible = possible.within(runs_of_hours(common.sampling.hours_kept, steps, blocks))
    holders = blocks.find(possible.start)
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
        block_start=blocks.start[kept],
        keeps_edges=common.options.edges == "keep",
        steps_per_day=1 / grid.days if grid else 1.0,
    )
    require_short_enough(int(layout.n_possible.max()))
    return layout, kept


def _blocks_per_year(
    grid: StepGrid | None, layout: Layout, per_year: float | None, season: Season | None
) -> float | None:
    """The number of blocks in a year. In a seasonal record, only those in season count."""
    if not (grid and season and per_year and per_year > 1):
        return per_year
    steps = layout.row_step
    starts = grid.first_from(season.starts(grid.calendar, years_around(grid, steps)))
    whole_years = starts[(starts > steps[0]) & (starts <= steps[-1])]
    return float(np.diff(np.searchsorted(layout.first_steps, whole_years)).mean())


def _block_coordinates(
    record: Record, grid: StepGrid | None, layout: Layout, boundaries: Boundaries, kept: np.ndarray
) -> dict[str, np.ndarray]:
    """Each block's label, its start and end, and the year in which it ends."""
    if grid is None:
        names = record.array[record.dim].values
        starts = names[layout.block_start] if boundaries.labels is None else boundaries.labels[kept]
        is_years = str(record.dim).lower() == "year" and names.dtype.kind in "iu"
        years = {"year": names[np.minimum(layout.last_steps, len(names) - 1)]} if is_years else {}
        rows = {"block_start": layout.block_start, "block_end": layout.last_steps + 1}
        return {"block": starts, **rows, **years}
    calendar = grid.calendar
    starts, ends = grid.edge_before(layout.first_steps), grid.edge_before(layout.last_steps + 1)
    last = ends - 1 if grid.span.months else grid.start_of(layout.last_steps)
    if boundaries.start_ticks is not None and boundaries.stop_ticks is not None:
        starts, ends = boundaries.start_ticks[kept], np.minimum(ends, boundaries.stop_ticks[kept])
        last = np.minimum(last, ends - 1)
    coordinates = {"block": calendar.dates(starts), "block_end": calendar.dates(ends)}
    if boundaries.labels is not None:
        coordinates |= {"block": boundaries.labels[kept], "block_start": coordinates["block"]}
    return coordinates | {"year": (calendar.month_of(last) // 12).astype(np.int32)}

"""Everything about a record's blocks that its time axis decides, before any value is read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks import boundaries
from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.boundaries import Boundaries
from xevmiss.blocks.labels import by_labels
from xevmiss.blocks.layout import Layout, Runs
from xevmiss.blocks.quantities import quantity_of
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.row_steps import find_sampling
from xevmiss.blocks.seasons import Season, inferred_season
from xevmiss.blocks.steps import StepGrid
from xevmiss.blocks.window_steps import Windowed, window_lengths, windowed
from xevmiss.io.record import Record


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
    boundaries.require_short_enough(int(layout.n_possible.max()))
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
    boundaries.require_short_enough(options.block_length, years)
    return 2 * years


def _season_runs(grid: StepGrid, steps: np.ndarray, season: Season, reach: float) -> Runs:
    years = boundaries.years_around(grid, steps, int(reach) + 1)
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
            return boundaries.by_count(steps, length)
        counted = boundaries.by_count(in_season.count_before(steps), length).blocks
        edges = (in_season.step_at(counted.start), in_season.step_at(counted.stop - 1) + 1)
        return Boundaries(Runs(*edges))
    if options.months:
        return boundaries.by_months(grid, steps, options.months)
    if season and span.months and (span.cycle, span.first_month) == (12, 0):
        return boundaries.by_season(grid, steps, season, span.months // 12)
    return boundaries.by_span(grid, steps, span)


def _blocks_per_year(
    grid: StepGrid | None, layout: Layout, per_year: float | None, season: Season | None
) -> float | None:
    """Out of season, blocks shorter than a year do not happen."""
    if not (grid and season and per_year and per_year > 1):
        return per_year
    steps = layout.row_step
    starts = grid.first_from(season.starts(grid.calendar, boundaries.years_around(grid, steps)))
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

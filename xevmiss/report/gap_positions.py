"""Where a raw record's gaps and largest events lie within its blocks, at chosen points."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.block_table import block_table
from xevmiss.blocks.events import largest_events
from xevmiss.blocks.high_values import as_maxima
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.plan import Plan, plan_blocks
from xevmiss.core.declaration import option_names
from xevmiss.core.messages import warn
from xevmiss.core.metadata import has_counts
from xevmiss.core.places import Data
from xevmiss.inference.points import place_of, select
from xevmiss.io.record import Record, find_record


@dataclass(frozen=True, eq=False)
class Gaps:
    """Blocks are numbered as in the table. A position counts a block's possible steps from 0."""

    table: xr.Dataset
    place: str
    plan: Plan
    runs: np.ndarray  # on (run, 3): the block, the first missing position, the one after the last
    peaks: np.ndarray  # on (event, 2): the block, and the position of the event's peak


def find_gaps(data: Data, variable: Hashable | None, keywords: Mapping[str, Any]) -> list[Gaps]:
    if has_counts(data):
        raise ValueError(
            "plot.gaps needs the raw record, and this holds only its blocks. Call it on the "
            "record, or use plot.blocks on a fit."
        )
    options = BlockOptions(
        **{name: v for name, v in keywords.items() if name in option_names(BlockOptions)}
    )
    point = {name: value for name, value in keywords.items() if name not in options.given()}
    record = find_record(data, variable, options.time_axis)
    cell_dims = [dim for dim in record.array.dims if dim != record.dim]
    places = {
        n: c.variable for n, c in record.carried.coords.items() if n not in record.array.coords
    }
    places = {name: c for name, c in places.items() if set(c.dims) <= set(cell_dims)}
    series = select(record.array.assign_coords(places), point, cell_dims).compute()
    each = [series] if series.ndim == 1 else list(series.transpose(..., record.dim))
    return [_of_series(replace(record, array=s, carried=xr.Dataset()), options) for s in each]


def _of_series(record: Record, options: BlockOptions) -> Gaps:
    (table, notes), plan = block_table(record, options), plan_blocks(record, options)
    warn(notes)
    layout, place = plan.layout, place_of(record.array)
    if not table["in_record"].any():
        raise ValueError(
            f"The record{f' at {place}' if place else ''} has no values, or covers no whole block. "
            "Choose another point or a shorter block, or give edges='keep'."
        )
    in_record = np.zeros(len(layout.n_possible), np.int8)
    in_record[layout.in_table] = table["in_record"].values
    values = record.array.values if plan.order is None else record.array.values[plan.order]
    rows, series, events = largest_events(values, layout, options.recipe, in_record)
    places = np.column_stack([layout.row_block[rows], layout.row_position[rows]])
    runs = _missing_runs(places[np.isfinite(series)], layout, in_record)
    peaks = places[_peaks(as_maxima(series, options.recipe), events)]
    first = layout.in_table.start
    return Gaps(table, place, plan, runs - [first, 0, 0], peaks - [first, 0])


def _missing_runs(observed: np.ndarray, layout: Layout, in_record: np.ndarray) -> np.ndarray:
    runs = []
    for block in np.flatnonzero(in_record):
        own = observed[observed[:, 0] == block, 1]
        seen = np.concatenate([[-1], own, [layout.n_possible[block]]])
        before = np.flatnonzero(np.diff(seen) > 1)
        runs.append(np.column_stack([before * 0 + block, seen[before] + 1, seen[before + 1]]))
    return np.concatenate(runs)


def _peaks(maxima: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The first step at which each event is highest."""
    members = np.flatnonzero(events >= 0)
    members = members[np.argsort(-maxima[members], kind="stable")]
    return members[np.unique(events[members], return_index=True)[1]]

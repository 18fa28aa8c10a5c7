"""The block table of a record, for one window or for a list of them."""

from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.block_table import block_table
from xevmiss.blocks.blocks_per_year import with_blocks_per_year
from xevmiss.blocks.plan import Plan, plan_windows
from xevmiss.blocks.spans import Span
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.metadata import global_attributes, require_free_names
from xevmiss.io.chunking import reading_chunks
from xevmiss.io.record import Record


def record_table(
    record: Record, options: BlockOptions, method: str | None = None
) -> tuple[xr.Dataset, list[str]]:
    """The table, and notes to warn with."""
    plans = plan_windows(record, options)
    if options.has_window_list:
        table, notes = _several(record, options, method, plans)
    else:
        table, notes = planned_table(record, options, method, plans[0])
    if (plans[0].attributes["blocks_per_year"] or 1) > 1:
        table, more = with_blocks_per_year(table)
        notes += more
    return table, list(dict.fromkeys(notes))


def planned_table(
    record: Record, options: BlockOptions, method: str | None, plan: Plan
) -> tuple[xr.Dataset, list[str]]:
    """The table of one window, named for it."""
    record = replace(record, array=record.array.assign_attrs(plan.quantity))
    table, notes = block_table(record, options, method, plan)
    return table, [*plan.notes, *notes]


def _several(
    record: Record, options: BlockOptions, method: str | None, plans: list[Plan]
) -> tuple[xr.Dataset, list[str]]:
    require_free_names([*record.array.dims, *record.carried.variables], ["window", "window_hours"])
    array = record.array
    is_in_file = array.chunks is None and not array.variable._in_memory
    if is_in_file:  # The windows share each chunk, which is read once.
        chunks = reading_chunks(array, record.dim)
        record = replace(record, array=array.copy(data=array.variable.chunk(chunks).data))
    coordinates = _window_coordinates(options, plans)
    tables, notes = [], []
    for k, plan in enumerate(plans):
        table, more = planned_table(record, _of_window(options, coordinates, k), method, plan)
        tables.append(table)
        notes += more
    table = _stacked(tables).assign_coords(coordinates)
    table.attrs |= global_attributes({"window": tuple(plan.recipe.window for plan in plans)})
    table.attrs.pop("window_hours", None)
    return table.compute() if is_in_file else table, notes


def _window_coordinates(options: BlockOptions, plans: list[Plan]) -> dict[str, xr.Variable]:
    lengths, grid = np.array([plan.recipe.window for plan in plans], np.int32), plans[0].grid
    attrs = {"long_name": "number of steps in the window", "units": "1"}
    coordinates = {"window": xr.Variable("window", lengths, attrs)}
    if grid is None:
        return coordinates
    if grid.span.ticks and any(isinstance(window, Span) for window in options.windows):
        durations = pd.to_timedelta(lengths.astype(np.int64) * grid.span.ticks, "us").as_unit("ns")
        coordinates["window"] = xr.Variable("window", durations, {"long_name": "window"})
    hours = [plan.attributes["window_hours"] for plan in plans]
    attrs = {"long_name": "length of the window", "units": "h"}
    return coordinates | {"window_hours": xr.Variable("window", hours, attrs, {"_FillValue": None})}


def _of_window(options: BlockOptions, coordinates: dict[str, xr.Variable], k: int) -> BlockOptions:
    """A threshold may have a value for each window."""
    field, windows = options.threshold, coordinates["window"].values
    if not isinstance(field, xr.DataArray) or "window" not in field.dims:
        return options
    labels = field["window"].values
    if "window" not in field.coords and len(labels) == len(windows):
        labels = windows
    elif windows.dtype.kind == "m" and labels.dtype.kind in "OUT":
        labels = pd.to_timedelta(labels).values
    rows = np.flatnonzero(labels.dtype.kind == windows.dtype.kind and labels == windows[k])
    if len(rows) != 1:
        raise ValueError("threshold needs one value for each window, labelled as in window=.")
    return options.changed(threshold=field.isel(window=rows[0], drop=True))


def _stacked(tables: list[xr.Dataset]) -> xr.Dataset:
    """Along `window`. In a seasonal record, a long window may have fewer steps, and blocks."""
    if len({table.sizes["block"] for table in tables}) > 1:
        tables = list(xr.align(*tables, join="inner", exclude=set(tables[0].dims) - {"block"}))
    n_ranks = max(table.sizes.get("rank", 0) for table in tables)
    shared = bounds_and_mappings(tables[0])
    if all(
        table.variables["n_possible"].equals(tables[0].variables["n_possible"]) for table in tables
    ):
        shared.add("n_possible")
    stacked = tables[0].copy()
    variables = {}
    for name in (name for name in stacked.data_vars if name not in shared):
        parts = [_padded(table.variables[name], n_ranks) for table in tables]
        own = [dim for dim in ("rank", "block") if dim in parts[0].dims]
        joined = xr.Variable.concat(parts, "window").transpose(*own, "window", ...)
        if isinstance(joined.data, dask.array.Array):
            joined = joined.chunk({"window": -1})
        variables[name] = joined
    return stacked.drop_vars(list(variables)).assign(variables)[list(stacked.data_vars)]


def _padded(variable: xr.Variable, n_ranks: int) -> xr.Variable:
    short = n_ranks - variable.sizes.get("rank", n_ranks)
    return variable.pad({"rank": (0, short)}, keep_attrs=True) if short else variable

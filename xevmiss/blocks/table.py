"""From a record to its block table, for one window or several, lazily if the record is lazy."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from dask.array.utils import meta_from_array

from xevmiss.blocks import events, peaks
from xevmiss.blocks.events import weight2_search, weights
from xevmiss.blocks.graph import PARTS, Search, Slabs, Sweep, as_slabs, in_blocks, run_pass
from xevmiss.blocks.high_values import as_maxima
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.maxima import (
    Extremes,
    fill_value_caution,
    find_extremes,
    joined,
    merge_extremes,
    seasonal_exposure,
    survey,
)
from xevmiss.blocks.options import USUAL_SEPARATION, BlockOptions, Recipe
from xevmiss.blocks.peaks import PeakRule, peak_rule, threshold_field
from xevmiss.blocks.plan import (
    Plan,
    left_out_caution,
    left_out_names,
    plan_blocks,
    plan_windows,
    with_blocks_per_year,
)
from xevmiss.blocks.series import cut_pieces, float_type, reduce
from xevmiss.core.cf import global_attributes, labelled_table, require_free_names
from xevmiss.core.compat import is_in_memory
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import warn
from xevmiss.io.files import reading_chunks
from xevmiss.io.record import Record
from xevmiss.time.steps import Span

# MERGED: The block table of a record, for one window or for a list of them.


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
    is_in_file = array.chunks is None and not is_in_memory(array.variable)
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


# MERGED: The block table of a record.


MONTH = Span(months=1)


def block_table(
    record: Record,
    options: BlockOptions,
    method: str | None = None,
    plan: Plan | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """The table, with `from_record` if the method needs a second pass; and notes to warn with."""
    plan = plan or plan_blocks(record, options)
    rule = peak_rule(record, options, plan, method)
    threshold = threshold_field(record, options)
    source = _source(record, options, plan, method)
    arrays = reduce_record(source, plan.layout, plan.recipe, method, rule, threshold)
    coarser = arrays.pop("coarser")
    notes = []
    if plan.grid and not options.step_span:
        spacing = _coarser_on_axis(plan)
        if isinstance(coarser, np.ndarray):
            spacing = max(spacing, int(coarser.max()))
        elif spacing == 1:
            announce = partial(_announce, plan.grid.span)
            extreme = arrays["block_extreme"]
            arrays["block_extreme"] = extreme.map_blocks(
                announce, coarser[..., None], meta=meta_from_array(extreme)
            )
        span = plan.grid.span
        notes = _coarser_notes(span, MONTH if _has_monthly_year(plan) else span.times(spacing))
    dims = (*(dim for dim in record.array.dims if dim != record.dim), "block", "rank")
    variables = {name: xr.Variable(dims[: array.ndim], array) for name, array in arrays.items()}
    n_possible = plan.layout.n_possible[plan.layout.in_table].astype(np.int32)
    variables["n_possible"] = xr.Variable("block", n_possible)
    attributes = plan.attributes | {"part_blocks": left_out_names(plan)}
    if rule:
        require_free_names([*record.carried.variables, *dims[:-2]], ["rank"])
        attributes["separation"] = (
            USUAL_SEPARATION if options.separation is None else options.separation
        )
    table = labelled_table(variables, plan.coordinates, record.array, record.carried, attributes)
    return table, notes


def _source(
    record: Record, options: BlockOptions, plan: Plan, method: str | None
) -> dask.array.Array | Slabs:
    variable = record.array.variable
    if plan.order is not None:
        is_reversed = np.all(np.diff(plan.order) == -1)
        variable = variable.isel({record.dim: slice(None, None, -1) if is_reversed else plan.order})
    if variable.chunks:
        return variable.transpose(..., record.dim).data
    makes_copies = plan.recipe.makes_copies or options.step_span or options.has_peaks
    return as_slabs(variable, record.dim, bool(makes_copies) or method in SECOND_PASSES)


def _coarser_on_axis(plan: Plan) -> int:
    """The widest regular spacing of the stamps through a whole block, in steps."""
    steps = plan.layout.row_step
    if steps[-1] - steps[0] < len(steps):
        return 1
    bounds = np.unique([0, *np.searchsorted(steps, plan.layout.block_start), len(steps)])
    ones = np.ones((1, len(steps), 1))
    return int(survey(ones, steps, bounds, reduce(ones, bounds).count)[2].max())


def _has_monthly_year(plan: Plan) -> bool:
    """Twelve stamps in a row a month apart, which is no whole number of days."""
    steps = plan.layout.row_step
    if plan.grid is None or plan.grid.days > 1 or steps[-1] - steps[0] < len(steps):
        return False
    days = np.diff(steps) * plan.grid.days
    others = np.flatnonzero((days < 27.5) | (days > 31.5))
    return bool(np.diff(others, prepend=-1, append=len(days)).max() >= 12)


def _coarser_notes(span: Span, coarser: Span) -> list[str]:
    if str(coarser) == str(span):
        return []
    return [
        f"Whole blocks were sampled every '{coarser}', in a record whose step is "
        f"'{span}'. They count as mostly missing, which overcorrects their extremes. "
        f"Count at the coarser step with step='{coarser}'."
    ]


def _announce(span: Span, extreme: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    warn(_coarser_notes(span, span.times(int(coarser.max(initial=1)))))
    return extreme


# MERGED: From a record to its block table, lazily if the record is lazy.


# The methods that need more than the block table: their search, and what they make of its result.
SECOND_PASSES: dict[str, tuple[Any, Any]] = {
    "weight2": (weight2_search, weights),
    "events": (events.events_search, events.exposures),
}
# The methods whose gaps are checked. With none, the table may yet be fitted by any.
CHECKED = (None, "adjust")


def reduce_record(
    record: dask.array.Array | Slabs,
    layout: Layout,
    recipe: Recipe,
    method: str | None = None,
    rule: PeakRule | None = None,
    threshold: np.ndarray | dask.array.Array | None = None,
) -> dict[str, Any]:
    """The table's arrays, with the block after the cells. `from_record` is the method's own."""
    pieces = cut_pieces(layout.row_step, record.chunks[-1], recipe.window)
    sweep = Sweep(record, pieces, (layout, recipe, method, rule, threshold))
    read = partial(run_pass, sweep, in_blocks(pieces, layout), recipe)
    level = None if threshold is None else sweep.split("threshold", threshold)

    count_type = np.min_scalar_type(layout.n_possible.max() // PARTS + 1)
    extremes = partial(find_extremes, count_type, PARTS if method == "events" else 0)
    first = {"extremes": Search(extremes, merge_extremes)}
    found = read(first | ({"peaks": peaks.peak_search(rule, level)} if rule else {}))
    table = sweep.then("blocks", partial(_table, layout, recipe, method), found["extremes"])

    second = {}
    if rule and rule.per_block:
        level = peaks.chosen_threshold(sweep, rule, layout, table, found["peaks"])
        second["peaks"] = peaks.peak_search(rule, level)
    if method in SECOND_PASSES:
        second["method"] = SECOND_PASSES[method][0](sweep, table, layout, recipe)
    found |= read(second)

    stages = [table]
    if method in SECOND_PASSES:
        finish = partial(_from_record, SECOND_PASSES[method][1], layout)
        stages.append(sweep.then(method, finish, table, found["method"]))
    if rule:
        stages.append(peaks.peak_fields(sweep, rule, table, found["peaks"], level))
    fields = _fields(record.dtype, layout, method, rule, level is not None)
    tails = {name: len(tail) for name, (_, tail) in fields.items()}
    return sweep.collect(
        sweep.then("table", partial(_trim, layout.in_table, tails), *stages), fields
    )


def _fields(
    dtype: np.dtype, layout: Layout, method: str | None, rule: PeakRule | None, has_threshold: bool
) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Each array's type, and its shape after that of the cells."""
    blocks = (len(layout.n_possible[layout.in_table]),)
    fields = {
        "block_extreme": (float_type(dtype), blocks),
        "n_observed": (np.int32, blocks),
        "in_record": (np.int8, blocks),
        "cautions": (np.int16, ()),
        "coarser": (np.int32, ()),
        "seasonal_exposure": method in CHECKED and (np.float32, blocks),
        "from_record": method in SECOND_PASSES and (np.float64, blocks),
        "block_peaks": rule and (float_type(dtype), (*blocks, rule.room)),
        "threshold": has_threshold and (np.float64, ()),
    }
    return {name: field for name, field in fields.items() if isinstance(field, tuple)}


def _table(layout: Layout, recipe: Recipe, method: str | None, found: Extremes) -> dict[str, Any]:
    blocks = joined(found.blocks or [(0, found.nothing)], range(len(layout.n_possible)))
    maxima, n_observed = blocks.extreme[..., 0], blocks.n_observed[..., 0]
    in_record = layout.in_record(found.first_step, found.last_step).view(np.int8)
    cautions = fill_value_caution(found.lowest, found.highest) | left_out_caution(maxima, in_record)
    table = {
        "block_extreme": np.where(n_observed > 0, as_maxima(maxima, recipe), np.nan),
        "n_observed": n_observed,
        "in_record": in_record,
        "cautions": np.asarray(cautions),
        "coarser": np.asarray(found.coarser),
    }
    if method in CHECKED:
        table["seasonal_exposure"] = seasonal_exposure(blocks, layout.n_possible)
    if method == "events":
        table["floor"] = events.floors(blocks.part_extreme, layout, table)
    return table


def _from_record(finish: Any, layout: Layout, table: dict[str, Any], found: Any) -> dict[str, Any]:
    return {"from_record": finish(layout, table, found)}


def _trim(blocks: slice, tails: dict[str, int], *parts: dict[str, Any]) -> dict[str, Any]:
    """Leave out the part blocks at the ends of the time axis."""
    arrays = {name: array for part in parts for name, array in part.items()}
    return {name: arrays[name][(..., *(blocks, slice(None))[:n])] for name, n in tails.items()}

"""From a record to its block table, lazily if the record is lazy.

The table holds what the likelihood needs of each block i: its extreme, the number n_i of values
that were observed, and the number n that could have been. It is made in three steps:

1. `plan.py` decides from the time axis alone which steps belong to which block.
2. A first pass over the record finds each block's extreme and count (`maxima.py`), and its peaks
   if they are wanted (`peaks.py`).
3. A second pass finds whatever depends on the results of the first: the peaks over a threshold
   that had to be chosen, or what one of the `SECOND_PASSES` needs.

Both passes work on maxima. For minima they negate the values as they read them, and
`_finish_table` gives the results their own sign back.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xevmiss.blocks.blocks_per_year import correct_blocks_per_year
from xevmiss.blocks.events import event_floors, exposures_from_scans, merge_scans, scan_piece
from xevmiss.blocks.exclude import exclude_from_record
from xevmiss.blocks.graph import Search, Slabs, Sweep, as_slabs
from xevmiss.blocks.high_values import (
    add_counts,
    count_exceedances,
    weight2_from_counts,
    weight2_levels,
)
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.maxima import (
    PartialTable,
    fill_value_caution,
    find_spacing,
    join_blocks,
    left_out_caution,
    maxima_search,
    seasonal_exposure,
)
from xevmiss.blocks.options import DEFAULT_SEPARATION, BlockOptions
from xevmiss.blocks.peaks import (
    MAX_RANKS,
    PeakRule,
    choose_threshold,
    collect_peaks,
    peak_rule,
    peak_search,
    threshold_field,
)
from xevmiss.blocks.plan import Plan, part_block_names, plan_blocks, plan_windows
from xevmiss.blocks.running_check import add_running_caution, running_search, warn_of_running_total
from xevmiss.blocks.segments import segment_ranges
from xevmiss.blocks.series import Recipe, as_maxima, float_type
from xevmiss.blocks.tiles import make_sweep, read_together
from xevmiss.blocks.windows import options_for_window, stack_windows, window_coordinates
from xevmiss.core.cf import global_attributes, label_table, read_attribute, require_free_names
from xevmiss.core.compat import is_in_memory
from xevmiss.core.flags import COARSER_STEP, CautionBits
from xevmiss.core.messages import warn
from xevmiss.io.files import reading_chunks
from xevmiss.io.record import Record
from xevmiss.io.totals import has_users_word
from xevmiss.time.steps import Span

MONTH = Span(months=1)
# These get a `seasonal_exposure`, with which the fit checks whether n_i / n is fair to the gaps.
# A table that is made with no method gets one too, since it may be fitted with "adjust" later.
METHODS_WITH_GAP_CHECK = (None, "adjust")
# The arrays that are in the record's units, and so are negated for minima.
SIGNED_ARRAYS = ("block_extreme", "block_peaks", "threshold")


class SecondPass(NamedTuple):
    """How a method for gaps looks at the record again, to give the table its `from_record`."""

    levels: Callable[..., np.ndarray]  # From the first pass, how high a value must be to matter
    find: Callable[..., Any]  # With `merge`, a `Search` that is given those levels
    merge: Callable[..., Any]
    finish: Callable[..., np.ndarray]  # From what was found, a number for each block


SECOND_PASSES = {
    "weight2": SecondPass(weight2_levels, count_exceedances, add_counts, weight2_from_counts),
    "events": SecondPass(event_floors, scan_piece, merge_scans, exposures_from_scans),
}


def block_table(
    record: Record, options: BlockOptions, method: str | None = None
) -> tuple[xr.Dataset, list[str]]:
    """The block table of a record, and notes to warn with."""
    record = exclude_from_record(record, options)
    if options.has_window_list:
        table, notes = _table_for_window_list(record, options, method)
    else:
        table, notes = table_from_plan(record, options, method, plan_blocks(record, options))
    if (read_attribute(table, "blocks_per_year") or 1) > 1:
        table, more = correct_blocks_per_year(table)
        notes += more
    if method is None:  # A fit warns of its cautions itself.
        table = warn_of_running_total(table)
    return table, list(dict.fromkeys(notes))


def table_from_plan(
    record: Record, options: BlockOptions, method: str | None, plan: Plan
) -> tuple[xr.Dataset, list[str]]:
    """Read the record as the plan says, and label the results. Notes come with the table."""
    is_eager = record.array.chunks is None
    if options.checkpoint:  # Its pieces are named by their tasks.
        record = _as_dask_record(record)
    ((table, notes),) = _tables_from_plans(record, method, [(options, plan)])
    return table.compute() if is_eager and options.checkpoint else table, notes


def _as_dask_record(record: Record) -> Record:
    array = record.array
    if array.chunks is not None:
        return record
    chunks = reading_chunks(array, record.dim)
    return replace(record, array=array.copy(data=array.variable.chunk(chunks).data))


def _tables_from_plans(
    record: Record, method: str | None, windows: list[tuple[BlockOptions, Plan]]
) -> list[tuple[xr.Dataset, list[str]]]:
    """A table and its notes for each window. The windows share their first pass if they can."""
    passes = [_plan_first_pass(record, options, method, plan) for options, plan in windows]
    found = read_together([(first.sweep, first.searches) for first in passes])
    return [
        _label_arrays(record, options, plan, _reduce_record(first, own, plan.layout, method))
        for (options, plan), first, own in zip(windows, passes, found, strict=True)
    ]


def _label_arrays(
    record: Record, options: BlockOptions, plan: Plan, arrays: dict[str, Any]
) -> tuple[xr.Dataset, list[str]]:
    record = replace(record, array=record.array.assign_attrs(plan.quantity))
    notes, spacing = list(plan.notes), arrays.pop("spacing")
    if plan.grid and not options.step_span:
        arrays["block_extreme"], more = _check_spacing(
            plan, plan.grid.span, spacing, arrays["block_extreme"]
        )
        notes += more
    elif plan.value_grid and options.statistic:
        words = partial(_lost_block_notes, plan.value_grid.span, int(plan.recipe.n_needed.max()))
        arrays["block_extreme"], more = _note_spacing(words, spacing, arrays["block_extreme"])
        notes += more
    else:
        spacing = np.int32(1)  # It changes nothing here.
    arrays["cautions"] = arrays["cautions"] | CautionBits(COARSER_STEP) * (spacing > 1)

    dims = (*(dim for dim in record.array.dims if dim != record.dim), "block", "rank")
    variables = {name: xr.Variable(dims[: array.ndim], array) for name, array in arrays.items()}
    n_possible = plan.layout.n_possible[plan.layout.in_table].astype(np.int32)
    variables["n_possible"] = xr.Variable("block", n_possible)
    attributes = plan.attributes | {"part_blocks": part_block_names(plan)}
    if options.has_peaks:
        require_free_names([*record.carried.variables, *dims[:-2]], ["rank"])
        attributes["separation"] = (
            DEFAULT_SEPARATION if options.separation is None else options.separation
        )
    table = label_table(variables, plan.coordinates, record.array, record.carried, attributes)
    return table, notes


def _table_for_window_list(
    record: Record, options: BlockOptions, method: str | None
) -> tuple[xr.Dataset, list[str]]:
    """Make a table for each window, and stack them along the dimension `window`."""
    plans = plan_windows(record, options)
    require_free_names([*record.array.dims, *record.carried.variables], ["window", "window_hours"])
    array = record.array
    # As a dask array, each chunk of a file is read once and shared by all the windows.
    is_made_lazy = array.chunks is None and (options.checkpoint or not is_in_memory(array.variable))
    if is_made_lazy:
        record = _as_dask_record(record)
    lengths = tuple(plan.recipe.window for plan in plans)
    hours = [plan.attributes["window_hours"] for plan in plans]
    coordinates = window_coordinates(options, plans[0].grid, lengths, hours)
    labels = coordinates["window"].values
    windows = [(options_for_window(options, labels, k), plan) for k, plan in enumerate(plans)]
    results = _tables_from_plans(record, method, windows)
    notes = [note for _, own in results for note in own]
    table = stack_windows([table for table, _ in results]).assign_coords(coordinates)
    table.attrs |= global_attributes({"window": lengths})
    table.attrs.pop("window_hours", None)
    return table.compute() if is_made_lazy else table, notes


# The passes over the record


def _values_in_time_order(
    record: Record, options: BlockOptions, plan: Plan, method: str | None
) -> dask.array.Array | Slabs:
    """The record's values, with time as the last axis. Nothing is read yet."""
    variable = record.array.variable
    if plan.order is not None:
        is_reversed = np.all(np.diff(plan.order) == -1)
        variable = variable.isel({record.dim: slice(None, None, -1) if is_reversed else plan.order})
    if variable.chunks:
        return variable.transpose(..., record.dim).data
    makes_copies = plan.recipe.makes_copies or options.step_span or options.has_peaks
    return as_slabs(variable, record.dim, bool(makes_copies) or method in SECOND_PASSES)


class FirstPass(NamedTuple):
    """One window's sweep, and what its first pass is to look for."""

    sweep: Sweep
    searches: dict[str, Search]
    rule: PeakRule | None
    level: str | None  # The stage that holds a given threshold, negated for minima


def _plan_first_pass(
    record: Record, options: BlockOptions, method: str | None, plan: Plan
) -> FirstPass:
    layout, recipe = plan.layout, plan.recipe
    record = replace(record, array=record.array.assign_attrs(plan.quantity))
    rule = peak_rule(record, options, plan, method)
    threshold = threshold_field(record, options)
    may_run_on = not has_users_word(record.array)
    sweep = make_sweep(
        _values_in_time_order(record, options, plan, method),
        layout,
        recipe,
        settings=(method, rule, threshold, may_run_on),
        blocks_per_year=plan.attributes["blocks_per_year"],
        checkpoint=Path(options.checkpoint) if options.checkpoint else None,
    )
    level = None
    if threshold is not None:
        given = sweep.split("given_threshold", threshold)
        level = sweep.then("threshold", partial(as_maxima, recipe=recipe), given)

    first_pass = {"maxima": maxima_search(layout, keeps_parts=method == "events")}
    if may_run_on:
        first_pass["running"] = running_search()
    if rule:
        # A table has fewer ranks as its record grows, which must not change what a piece keeps.
        is_lasting = options.checkpoint and not options.largest
        n_ranks = max(rule.n_ranks, MAX_RANKS) if is_lasting else rule.n_ranks
        first_pass["peaks"] = peak_search(replace(rule, n_ranks=n_ranks), level)
    return FirstPass(sweep, first_pass, rule, level)


def _reduce_record(
    first: FirstPass, found: dict[str, str], layout: Layout, method: str | None
) -> dict[str, Any]:
    """The table's arrays, on (..., block), where the dots stand for the axes of the cells."""
    sweep, _, rule, level = first
    record, recipe = sweep.record, sweep.recipe
    table = sweep.then("blocks", partial(_first_table, layout, method), found["maxima"])

    second_pass, method_pass = {}, SECOND_PASSES.get(method or "")
    if rule and rule.per_block:
        level = choose_threshold(sweep, rule, layout, table, found["peaks"])
        second_pass["peaks"] = peak_search(rule, level)
    if method_pass:
        levels = sweep.then("levels", itemgetter("levels"), table)
        second_pass["method"] = Search(method_pass.find, method_pass.merge, levels)
    if second_pass:
        found_again = sweep.read(second_pass)
        table = sweep.recall(table)
        found = {name: sweep.recall(stage) for name, stage in found.items()} | found_again

    stages = [table]
    if "running" in found:
        stages.append(sweep.then("running", add_running_caution, table, found["running"]))
    if method_pass:
        finish = partial(_from_record, method_pass, layout)
        stages.append(sweep.then("from_record", finish, table, found["method"]))
    if rule:
        stages.append(collect_peaks(sweep, rule, layout, table, found["peaks"], level))
    fields = _table_fields(record.dtype, layout, method, rule, level is not None)
    n_axes = {name: len(shape) for name, (_, shape) in fields.items()}
    finished = sweep.then("table", partial(_finish_table, layout.in_table, recipe, n_axes), *stages)
    return sweep.collect(finished, fields)


def _first_table(layout: Layout, method: str | None, found: PartialTable) -> dict[str, Any]:
    """What the first pass gives for one chunk of cells, in all the blocks of the layout."""
    blocks = join_blocks(found.blocks or [(0, found.template)], range(len(layout.n_possible)))
    maxima, n_observed = blocks.extreme[..., 0], blocks.n_observed[..., 0]
    in_record = layout.in_record(found.first_step, found.last_step).view(np.int8)
    cautions = fill_value_caution(found.lowest, found.highest) | left_out_caution(maxima, in_record)
    table = {
        "block_extreme": np.where(n_observed > 0, maxima, np.nan),
        "n_observed": n_observed,
        "in_record": in_record,
        "cautions": np.asarray(cautions),
        "spacing": np.asarray(found.spacing),
    }
    if method in METHODS_WITH_GAP_CHECK:
        table["seasonal_exposure"] = seasonal_exposure(blocks, layout.n_possible)
    if method in SECOND_PASSES:
        table["levels"] = SECOND_PASSES[method].levels(layout, table, blocks.part_extreme)
    return table


def _from_record(
    method_pass: SecondPass, layout: Layout, table: dict[str, Any], found: Any
) -> dict[str, Any]:
    return {"from_record": method_pass.finish(layout, table, found)}


def _table_fields(
    dtype: np.dtype, layout: Layout, method: str | None, rule: PeakRule | None, has_threshold: bool
) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """The dtype of each of the table's arrays, and its shape after the axes of the cells."""
    blocks = (len(layout.n_possible[layout.in_table]),)
    fields: dict[str, tuple[Any, tuple[int, ...]]] = {
        "block_extreme": (float_type(dtype), blocks),
        "n_observed": (np.int32, blocks),
        "in_record": (np.int8, blocks),
        "cautions": (CautionBits, ()),
        "spacing": (np.int32, ()),
    }
    if method in METHODS_WITH_GAP_CHECK:
        fields["seasonal_exposure"] = (np.float32, blocks)
    if method in SECOND_PASSES:
        fields["from_record"] = (np.float64, blocks)
    if rule:
        fields["block_peaks"] = (float_type(dtype), (*blocks, rule.n_ranks))
    if has_threshold:
        fields["threshold"] = (np.float64, ())
    return fields


def _finish_table(
    in_table: slice, recipe: Recipe, n_axes: dict[str, int], *parts: dict[str, Any]
) -> dict[str, Any]:
    """Leave out the part blocks at the ends of the time axis, and give minima their sign back.

    `n_axes` names the wanted arrays, and says how many of the axes (block, rank) each one has.
    """
    arrays = {name: array for part in parts for name, array in part.items()}
    table = {}
    for name, n in n_axes.items():
        index = (in_table, slice(None))[:n]
        array = arrays[name][(..., *index)]
        # Negating is its own inverse. It turns an array with no axes into a scalar.
        table[name] = np.asarray(as_maxima(array, recipe)) if name in SIGNED_ARRAYS else array
    return table


# Blocks that were sampled less often than the record's step, such as daily years in an hourly file


def _check_spacing(plan: Plan, step: Span, spacing: Any, extremes: Any) -> tuple[Any, list[str]]:
    """The extremes, and a note if the time axis or any cell's values have a wider spacing.

    The spacing of a lazy record's values is not known yet, so the extremes that are returned give
    that warning when they are computed.
    """
    widest = _spacing_of_axis(plan)
    if _has_monthly_year(plan):
        return extremes, _coarser_notes(step, MONTH)
    return _note_spacing(partial(_spacing_notes, step), spacing, extremes, widest)


def _note_spacing(
    words: Callable[[int], list[str]], spacing: Any, extremes: Any, widest: int = 1
) -> tuple[Any, list[str]]:
    """The extremes, and the words for the widest spacing, of which `widest` is known already."""
    if isinstance(spacing, np.ndarray):
        widest = max(widest, int(spacing.max()))
    elif widest == 1:
        extremes = extremes.map_blocks(
            partial(_warn_of_spacing, words), spacing[..., None], meta=meta_from_array(extremes)
        )
    return extremes, words(widest)


def _spacing_of_axis(plan: Plan) -> int:
    """The widest regular spacing, in steps, that the time stamps keep through a whole block."""
    steps = plan.layout.row_step
    if steps[-1] - steps[0] < len(steps):
        return 1
    bounds = np.unique([0, *np.searchsorted(steps, plan.layout.block_start), len(steps)])
    ones = np.ones((1, len(steps), 1))
    *_, spacing = find_spacing(ones, steps, bounds, segment_ranges(ones, bounds).count)
    return int(spacing.max())


def _has_monthly_year(plan: Plan) -> bool:
    """Whether twelve stamps in a row are a month apart, which is no fixed number of steps."""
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


def _spacing_notes(step: Span, spacing: int) -> list[str]:
    return _coarser_notes(step, step.times(spacing))


def _lost_block_notes(step: Span, n_needed: int, spacing: int) -> list[str]:
    if spacing == 1:
        return []
    return [
        f"Whole blocks were sampled every '{step.times(spacing)}', in a record whose step is "
        f"'{step}'. None of their sums or means has all its values, so they count as missing. To "
        f"use them, give min_periods={max(n_needed // spacing, 1)}."
    ]


def _warn_of_spacing(
    words: Callable[[int], list[str]], extremes: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    warn(words(int(spacing.max(initial=1))))
    return extremes

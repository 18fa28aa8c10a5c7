"""From a record to its block table, lazily if the record is lazy."""

from functools import partial
from typing import Any

import dask.array
import numpy as np

from xevmiss.blocks import events, peaks, weight2
from xevmiss.blocks.fill_values import fill_value_caution
from xevmiss.blocks.first_pass import (
    Extremes,
    find_extremes,
    joined,
    merge_extremes,
    seasonal_exposure,
)
from xevmiss.blocks.high_values import as_maxima
from xevmiss.blocks.kernels.seasonal_exposure import PARTS
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.part_blocks import left_out_caution
from xevmiss.blocks.passes import Search, in_blocks, run_pass
from xevmiss.blocks.peak_rule import PeakRule
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.series import cut_pieces, float_type
from xevmiss.blocks.sweep import Slabs, Sweep

# The methods that need more than the block table: their search, and what they make of its result.
SECOND_PASSES: dict[str, tuple[Any, Any]] = {
    "weight2": (weight2.weight2_search, weight2.weights),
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

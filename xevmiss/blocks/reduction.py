"""From a record to its block table, lazily if the record is lazy."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np

from xevmiss.blocks import events
from xevmiss.blocks.fill_values import fill_value_caution
from xevmiss.blocks.first_pass import Tally, merge_tallies, outermost, tally_piece
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.series import Piece, cut_pieces, float_type
from xevmiss.blocks.sweep import Slabs, Sweep
from xevmiss.blocks.weight2 import add_weight2

# The methods that need more than the block table, and the pass that gets what they need.
SECOND_PASSES = {"weight2": add_weight2, "events": events.add_events}


def reduce_record(
    record: dask.array.Array | Slabs, layout: Layout, recipe: Recipe, method: str | None = None
) -> dict[str, Any]:
    """The table's arrays, with the block last. `from_record` is a second pass's result."""
    sweep = Sweep(record, cut_pieces(layout.row_step, record.chunks[-1], recipe.window))
    parts = events.PARTS if method == "events" else 1
    groups = _row_groups(layout, parts)
    count_type = (
        np.int32 if parts == 1 else np.min_scalar_type(layout.n_possible.max() // parts + 1)
    )
    work = [partial(_tally, p, groups[p.last_rows], recipe, count_type) for p in sweep.pieces]
    tally = sweep.over_time("tally", work, partial(merge_tallies, recipe))
    stages = [sweep.then("blocks", partial(_table, layout, recipe, parts), tally)]
    blocks = (len(layout.n_possible[layout.in_table]),)
    fields = {
        "block_extreme": (float_type(record.dtype), blocks),
        "n_observed": (np.int32, blocks),
        "in_record": (np.int8, blocks),
        "cautions": (np.int16, ()),
        "coarser": (np.int32, ()),
    }
    if method in SECOND_PASSES:
        stages.append(SECOND_PASSES[method](sweep, stages[0], layout, recipe))
        fields["from_record"] = (np.float64, blocks)
    return sweep.collect(sweep.then("table", partial(_trim, layout.in_table), *stages), fields)


def _row_groups(layout: Layout, parts: int) -> np.ndarray:
    block = layout.row_block
    if parts == 1:
        return block
    return np.where(
        block < 0, -1, block * parts + layout.row_position * parts // layout.n_possible[block]
    )


def _tally(
    piece: Piece, groups: np.ndarray, recipe: Recipe, count_type: Any, values: np.ndarray
) -> Tally:
    tally = tally_piece(values, piece, groups, recipe)
    return replace(tally, count=tally.count.astype(count_type, copy=False))


def _table(layout: Layout, recipe: Recipe, parts: int, tally: Tally) -> dict[str, Any]:
    n_blocks = len(layout.n_possible)
    tally = merge_tallies(recipe, tally, groups=range(n_blocks * parts))
    shape = (*tally.count.shape[:-1], n_blocks, parts)
    extreme, count = tally.extreme, tally.count
    if parts > 1:
        extreme = outermost(recipe).reduce(extreme.reshape(shape), axis=-1)
        count = count.reshape(shape).sum(axis=-1, dtype=np.int32)
    table = {
        "block_extreme": extreme,
        "n_observed": count,
        "in_record": layout.in_record(tally.first_step, tally.last_step).view(np.int8),
        "cautions": fill_value_caution(tally.lowest, tally.highest),
        "coarser": np.asarray(tally.coarser),
    }
    if parts > 1:
        table["floor"] = events.floors(tally.extreme.reshape(shape), layout, recipe, table)
    return table


def _trim(
    blocks: slice, table: dict[str, Any], from_record: np.ndarray | None = None
) -> dict[str, Any]:
    """Leave out the part blocks at the ends of the time axis."""
    by_block = {name: table[name] for name in ("block_extreme", "n_observed", "in_record")}
    if from_record is not None:
        by_block["from_record"] = from_record
    by_cell = {name: table[name] for name in ("cautions", "coarser")}
    return by_cell | {name: array[..., blocks] for name, array in by_block.items()}

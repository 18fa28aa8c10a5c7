"""Make gaps of the rows of `exclude=`: a value that is known to be wrong is a gap like any other.

A record gets NaN in those steps as it is read, so a lazy one stays lazy, and everything after
treats them as it does any gap. A block table can lose only whole blocks. The result keeps the rows
in an attribute, with the number of steps or blocks that each one covered.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from dask.array.utils import meta_from_array
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.row_matching import Match, block_timeline, match_rows, record_timeline
from xevmiss.blocks.series import float_type
from xevmiss.core.cf import BOUNDS
from xevmiss.core.compat import ArrayKey, is_in_memory, read_lazily
from xevmiss.core.messages import warn
from xevmiss.io.exclusions import ATTRIBUTE, as_exclusions, is_blank, saved_exclusions
from xevmiss.io.record import Record

MOST_ROWS_NAMED = 3


def exclude_from_record(record: Record, options: BlockOptions) -> Record:
    """The record with NaN in the rows of `options.exclude`. Doing it again changes nothing."""
    rows = options.exclusions
    if rows.empty or ATTRIBUTE in record.carried.attrs:
        return record
    if "year" in rows and rows["start"].map(is_blank).any() and _spans_new_year(record, options):
        raise ValueError(
            "exclude= gives a 'year', which could be a calendar year or one of these blocks. Give "
            "the dates, in the columns 'start' and 'end'."
        )
    array = record.labelled
    matches = match_rows(rows, array, record_timeline(array, record.dim, record.dates))
    warn(_idle_row_notes(rows, matches, array.variable))
    boxes = np.concatenate([match.boxes for match in matches])
    masked = record.array.copy(deep=False, data=_mask(array.variable, boxes))
    carried = record.carried.assign_attrs({ATTRIBUTE: _as_text(_resolve(rows, matches))})
    return replace(record, array=masked, carried=carried)


def exclude_from_table(table: xr.Dataset, options: BlockOptions) -> xr.Dataset:
    """The block table with an empty block in place of each that `options.exclude` covers."""
    rows = options.exclusions
    if rows.empty:
        return table
    extremes = table["block_extreme"]
    matches = match_rows(rows, extremes, block_timeline(table))
    warn(_idle_row_notes(rows, matches, table.variables["n_observed"].transpose(*extremes.dims), 0))
    is_kept = xr.Variable(extremes.dims, np.ones(extremes.shape, bool))
    for box in np.concatenate([match.boxes for match in matches]):
        is_kept.values[_slices(box)] = False
    gaps = dict.fromkeys(("block_extreme", "block_peaks", *BOUNDS), np.nan) | {"n_observed": 0}
    present = {name: table.variables[name] for name in gaps if name in table}
    masked = {
        name: xr.Variable(v.dims, v.where(is_kept, gaps[name]).transpose(*v.dims).data, v.attrs)
        for name, v in present.items()
    }
    kept = _resolve(rows, matches)
    if ATTRIBUTE in table.attrs:
        kept = pd.concat([saved_exclusions(table), kept])
    return table.assign(masked).assign_attrs({ATTRIBUTE: _as_text(kept)})


def rows_touching(given: Any, data: Record | xr.Dataset, positions: np.ndarray) -> pd.DataFrame:
    """The rows to exclude from some of a record's steps, or of a table's blocks.

    Those that lie elsewhere are dropped. One that matches nothing at all stays, to be warned of.
    """
    rows = as_exclusions(given)
    if rows.empty:
        return rows
    if isinstance(data, Record):
        array, timeline = data.labelled, record_timeline(data.array, data.dim, data.dates)
    else:
        array, timeline = data["block_extreme"], block_timeline(data)
    matches, axis = match_rows(rows, array, timeline), array.get_axis_num(timeline.dim)
    ends = (np.searchsorted(positions, match.boxes[:, axis]) for match in matches)
    is_kept = [not len(each) or np.diff(each).any() for each in ends]
    return _resolve(rows, matches)[is_kept].rename(lambda name: name.removeprefix("row "))


def _spans_new_year(record: Record, options: BlockOptions) -> bool:
    """Whether a block holds the end of one calendar year and the start of the next."""
    if record.dates is None:
        return False
    months = set(options.months or record.dates.month)
    is_winter = {12, 1} <= months and (len(months) < 12 or options.months[:1] not in ((), (1,)))
    own_block = record.array.attrs.get("default_block") if "block" not in options.given() else None
    span = options.changed(block=own_block or options.block).block_span
    return is_winter or span is None or span.first_month > 0


# What is kept, and what is warned of


def _resolve(rows: pd.DataFrame, matches: list[Match]) -> pd.DataFrame:
    """The rows with their dates as they were understood, and how much each covered."""
    resolved = rows.assign(
        start=[match.start for match in matches],
        end=[match.end for match in matches],
        n_values=[match.size for match in matches],
    )
    return resolved.map(lambda cell: cell.decode() if isinstance(cell, bytes) else cell)


def _as_text(rows: pd.DataFrame) -> str:
    return rows.to_csv(index=False, lineterminator="\n").replace("\0", "")


def _idle_row_notes(
    rows: pd.DataFrame, matches: list[Match], values: xr.Variable, empty: float = np.nan
) -> list[str]:
    """A note of the rows that change nothing. Only values in memory are looked at for that."""
    faults = {}
    for name, match in zip(rows.index, matches, strict=True):
        if not match.size:
            faults[name] = match.fault
        elif not values.chunks and is_in_memory(values):
            parts = (values.values[_slices(box)] for box in match.boxes)
            if not any((np.isfinite(part) & (part != empty)).any() for part in parts):
                faults[name] = "it is a gap already"
    if not faults:
        return []
    named = [f"{name} ({fault})" for name, fault in faults.items()]
    more = f"; and {len(named) - MOST_ROWS_NAMED:,} more" if len(named) > MOST_ROWS_NAMED else ""
    return [
        f"Of the {len(rows):,} rows of exclude=, {len(named):,} "
        f"{'matches' if len(named) == 1 else 'match'} no value: "
        f"{'; '.join(named[:MOST_ROWS_NAMED])}{more}. If a label or a date is mistyped, the value "
        "that was meant is still in the fit."
    ]


# Putting NaN in the boxes


def _mask(variable: xr.Variable, boxes: np.ndarray) -> Any:
    """The variable's data with NaN in the boxes: lazy if it is, and never the user's own array."""
    dtype = np.dtype(float_type(variable.dtype))
    if variable.chunks:
        return _mask_chunks(variable.data.astype(dtype), boxes)
    if is_in_memory(variable):
        return _mask_whole(boxes, variable.values)
    read = partial(_read_masked, variable, boxes)
    return read_lazily(read, variable.shape, dtype, takes_arrays=False)


def _mask_chunks(array: dask.array.Array, boxes: np.ndarray) -> dask.array.Array:
    """Only a chunk that a box touches gets a task, so a checkpoint keeps the others' results."""
    name = f"exclude-{tokenize(array, boxes)}"
    layer: Any = {(name, *place): (array.name, *place) for place in np.ndindex(array.numblocks)}
    edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]
    by_chunk = defaultdict(list)
    for box in boxes:
        spans = (
            range(np.searchsorted(e, start, side="right") - 1, np.searchsorted(e, stop))
            for e, (start, stop) in zip(edges, box, strict=True)
        )
        for place in product(*spans):
            by_chunk[place].append(box - [[e[k]] for e, k in zip(edges, place, strict=True)])
    for place, own in by_chunk.items():
        layer[name, *place] = (partial(_mask_whole, np.array(own)), (array.name, *place))
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[list-item]
    return dask.array.Array(graph, name, array.chunks, meta=meta_from_array(array))


def _mask_whole(boxes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _mask_part(values, boxes, [np.arange(n) for n in values.shape])


def _read_masked(variable: xr.Variable, boxes: np.ndarray, key: ArrayKey) -> np.ndarray:
    positions = [np.arange(n)[k] for n, k in zip(variable.shape, key, strict=True)]
    values = variable[key].values
    whole = values.reshape([np.size(each) for each in positions])
    return _mask_part(whole, boxes, list(map(np.atleast_1d, positions))).reshape(values.shape)


def _mask_part(values: np.ndarray, boxes: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """Mask a part of the record, which holds these rising positions along each dimension."""
    own = np.stack([np.searchsorted(p, boxes[:, k]) for k, p in enumerate(positions)], axis=1)
    own = own[(own[..., 0] < own[..., 1]).all(axis=1)]
    masked = values.astype(float_type(values.dtype), order="K", copy=len(own) > 0)
    for box in own:
        masked[_slices(box)] = np.nan
    return masked


def _slices(box: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(start, stop) for start, stop in box)

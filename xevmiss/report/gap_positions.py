"""Where a raw record's gaps and largest events lie within its blocks, at chosen points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.events import largest_events
from xevmiss.blocks.high_values import as_maxima
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.plan import Plan, plan_blocks
from xevmiss.blocks.windows import planned_table
from xevmiss.core.messages import warn
from xevmiss.inference.points import place_of
from xevmiss.io.record import Record


@dataclass(frozen=True, eq=False)
class Gaps:
    """Blocks are numbered as in `rows`. A position counts a block's possible steps from 0.

    A run is a block, its first position and the one after its last.
    """

    table: xr.Dataset  # as a fit would have it
    rows: xr.Dataset  # the table with its part blocks too
    plan: Plan
    missing: np.ndarray  # runs, like the next two
    left_out: np.ndarray  # observed, but in a part block that is dropped
    outside: np.ndarray  # before the first value or after the last, in a block that is not used
    peaks: np.ndarray  # on (event, 2): the block, and the position of the event's peak


def find_gaps(record: Record, options: BlockOptions) -> Gaps:
    plan, widest = plan_blocks(record, options), options.changed(edges="keep")
    table, notes = planned_table(record, options, None, plan)
    warn(notes)
    whole = plan_blocks(record, widest)
    rows, shown = planned_table(record, widest, None, whole)[0], whole.layout.in_table
    if not rows["in_record"].any():
        place = place_of(record.array)
        raise ValueError(
            f"The record{f' at {place}' if place else ''} has no values in any block. "
            "Choose another point or season."
        )
    layout = plan.layout
    in_record = np.zeros(len(layout.n_possible), np.int8)
    in_record[layout.in_table] = table["in_record"].values
    values = record.array.values if plan.order is None else record.array.values[plan.order]
    steps, series, events = largest_events(values, layout, plan.recipe, in_record)
    places = np.column_stack([layout.row_block[steps], layout.row_position[steps]])
    runs = _runs(places[np.isfinite(series) & (places[:, 0] >= 0)], layout, in_record, shown)
    peaks = places[_peaks(as_maxima(series, plan.recipe), events)] - [shown.start, 0]
    return Gaps(table, rows, plan, *runs, peaks)


def _runs(
    observed: np.ndarray, layout: Layout, in_record: np.ndarray, shown: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those that are missing, left out and outside the record."""
    found: tuple[list[Any], ...] = ([], [], [])
    missing, left_out, outside = found
    first, last = tuple(observed[0]), tuple(observed[-1])
    for row, block in enumerate(range(shown.start, shown.stop)):
        own = observed[observed[:, 0] == block, 1]
        seen = np.concatenate([[-1], own, [layout.n_possible[block]]])
        before = np.flatnonzero(np.diff(seen) > 1)
        starts, stops = seen[before] + 1, seen[before + 1]
        for start, stop in zip(starts, stops, strict=True):
            is_missing = in_record[block] or first < (block, start) < last
            (missing if is_missing else outside).append((row, start, stop))
        if not in_record[block]:
            between = zip([0, *stops], [*starts, seen[-1]], strict=True)
            left_out += [(row, start, stop) for start, stop in between if start < stop]
    return tuple(np.array(runs, np.int64).reshape(-1, 3) for runs in found)  # type: ignore[return-value]


def _peaks(maxima: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The first step at which each event is highest."""
    members = np.flatnonzero(events >= 0)
    members = members[np.argsort(-maxima[members], kind="stable")]
    return members[np.unique(events[members], return_index=True)[1]]

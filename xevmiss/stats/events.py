"""The exposures of `method="events"`, from a second pass over the record."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xevmiss.kernels.compilation import read_only
from xevmiss.kernels.events import Dates, Peaks, Spans, event_exposures, event_numbers
from xevmiss.kernels.exceedances import file_by_cell
from xevmiss.stats.high_values import HighValues, as_maxima, high_values, series_by_cell
from xevmiss.stats.layout import Layout
from xevmiss.stats.series import Piece, Recipe, cut_pieces
from xevmiss.stats.sweep import Sweep

EVENTS_PER_BLOCK = 2.0
DAYS_BETWEEN_NEIGHBOURS = 2
DAYS_OF_SHIFT = 7
# The first pass finds the extremes of this many parts of each block. Those of the highest parts
# set a floor that lets through enough values for the events, and few enough to hold in memory.
PARTS = 8
PARTS_PER_EVENT = 1.5


@dataclass(frozen=True, eq=False)
class Sighting:
    """What a piece of the record shows."""

    observed_bits: np.ndarray  # on (cell // 8, step)
    high: HighValues


def add_events(sweep: Sweep, table: str, layout: Layout, recipe: Recipe) -> str:
    """A stage that holds the exposures on (..., block)."""
    floor = sweep.then("floor", partial(_floor, layout.n_possible, recipe), table)
    first_rows = np.cumsum([0, *(len(piece.last_rows) for piece in sweep.pieces)])
    work = [
        partial(_sight, piece, layout.row_block[piece.last_rows] >= 0, int(first_row), recipe)
        for piece, first_row in zip(sweep.pieces, first_rows, strict=False)
    ]
    sightings = sweep.over_time("sightings", work, _join, given=floor)
    dates = _dates(layout, np.concatenate([piece.last_rows for piece in sweep.pieces]))
    return sweep.then("events", partial(_exposures, dates, spans_of(layout)), table, sightings)


def largest_events(
    values: np.ndarray, layout: Layout, recipe: Recipe, in_record: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One cell's events, from its raw values on the layout's rows and `in_record` on all blocks.

    For each step that the axis holds: its last row, its value, and its event's number or -1.
    """
    (piece,) = cut_pieces(layout.row_step, [len(values)], recipe.window)
    series = series_by_cell(values, piece, recipe)[0]
    dates = _for_kernels(_dates(layout, piece.last_rows))
    maxima = as_maxima(series, recipe)
    rows = np.flatnonzero(np.isfinite(series) & (dates.block >= 0) & (in_record[dates.block] != 0))
    n_observed = np.bincount(dates.block[rows], minlength=len(in_record))
    wanted = n_events(layout.n_possible, {"n_observed": n_observed, "in_record": in_record})[0]
    rows = rows[maxima[rows] > maxima[rows].min(initial=np.inf)]
    found, numbers = np.full(len(rows), -1), np.full(len(series), -1)
    event_numbers(rows, read_only(maxima[rows]), dates, spans_of(layout), int(wanted), found)
    numbers[rows] = found
    return piece.last_rows, series, numbers


def spans_of(layout: Layout) -> Spans:
    """Shifts go by whole days where steps are shorter, which keeps an event's time of day."""
    per_day = layout.steps_per_day * (1 + 1e-9)
    shift = max(int(per_day), 1)
    n_shifts = min(int(DAYS_OF_SHIFT * per_day) // shift, DAYS_OF_SHIFT)
    return Spans(int(DAYS_BETWEEN_NEIGHBOURS * per_day), shift, n_shifts)


def n_events(n_possible: np.ndarray, table: dict[str, Any]) -> np.ndarray:
    blocks_observed = (table["n_observed"] / n_possible * table["in_record"]).sum(axis=-1)
    return np.maximum(np.rint(EVENTS_PER_BLOCK * blocks_observed), 1).astype(np.int64).ravel()


def _floor(n_possible: np.ndarray, recipe: Recipe, table: dict[str, Any]) -> np.ndarray:
    """The least value that may belong to an event: NaN for a cell that has no need of events."""
    n_observed, in_record = table["n_observed"], table["in_record"] == 1
    needs = ((n_observed > 0) & (n_observed < n_possible) & in_record).any(axis=-1).ravel()
    parts = np.where(in_record[..., None], as_maxima(table["part_extreme"], recipe), np.nan)
    descending = -np.sort(-parts.reshape(len(needs), -1)[needs], axis=-1)
    rank = np.ceil(PARTS_PER_EVENT * n_events(n_possible, table)[needs]).astype(np.int64)
    chosen = descending[np.arange(len(rank)), np.minimum(rank, descending.shape[-1]) - 1]
    # Values that tie with the lowest part, such as a desert's dry days, are no events.
    lowest = np.fmin.reduce(descending, axis=-1)
    floor = np.full(len(needs), np.nan, parts.dtype)
    floor[needs] = np.fmax(chosen, np.nextafter(lowest, np.inf))
    return floor


def _sight(
    piece: Piece,
    in_block: np.ndarray,
    first_row: int,
    recipe: Recipe,
    values: np.ndarray,
    floor: np.ndarray,
) -> list[Sighting]:
    if np.isnan(floor).all():
        return []
    series = series_by_cell(values, piece, recipe)
    high = high_values(series, floor, in_block, recipe, first_row)
    return [Sighting(_pack_cells(np.isfinite(series)), high)]


def _pack_cells(flags: np.ndarray) -> np.ndarray:
    """`np.packbits(flags, axis=0)`, which is slow unless that axis is the contiguous one."""
    if not flags.flags.c_contiguous:
        return np.packbits(flags.T, axis=1).T
    packed = np.zeros(((len(flags) + 7) // 8, flags.shape[1]), np.uint8)
    for k in range(8):
        rows = flags[k::8].view(np.uint8)
        packed[: len(rows)] |= rows * np.uint8(128 >> k)
    return packed


def _join(*lists: list[Sighting]) -> list[Sighting]:
    return [sighting for sightings in lists for sighting in sightings]


def _dates(layout: Layout, rows: np.ndarray) -> Dates:
    step, block = layout.row_step[rows], layout.row_block[rows]
    block_rows = np.searchsorted(step, np.column_stack([layout.block_start, layout.last_steps + 1]))
    return Dates(step, block, layout.row_position[rows], block_rows, layout.n_possible)


def _for_kernels(dates: Dates) -> Dates:
    return Dates(*(read_only(field, np.int64) for field in dates))


def _exposures(
    dates: Dates, spans: Spans, table: dict[str, Any], sightings: list[Sighting]
) -> np.ndarray:
    exposure = np.ascontiguousarray(table["n_observed"] / dates.n_possible)
    if not sightings:
        return exposure
    by_cell = exposure.reshape(-1, exposure.shape[-1])
    bits = np.empty((len(sightings[0].observed_bits), len(dates.step)), np.uint8)
    np.concatenate([sighting.observed_bits for sighting in sightings], axis=1, out=bits)
    event_exposures(
        bits,
        _by_cell([sighting.high for sighting in sightings], len(by_cell)),
        _for_kernels(dates),
        spans,
        read_only(table["in_record"].reshape(by_cell.shape), np.int8),
        n_events(dates.n_possible, table),
        by_cell,
    )
    return exposure


def _by_cell(lists: list[HighValues], n_cells: int) -> Peaks:
    counts = np.zeros(n_cells + 1, np.int64)
    for high in lists:
        counts[1:] += np.bincount(high.cells, minlength=n_cells)
    offsets = np.cumsum(counts)
    peaks = Peaks(offsets, np.empty(offsets[-1], np.int32), np.empty(offsets[-1]))
    next_free = offsets.copy()
    for high in lists:
        cells, rows = read_only(high.cells, np.int32), read_only(high.rows, np.int32)
        file_by_cell(cells, rows, read_only(high.values), next_free, peaks.rows, peaks.values)
    return peaks

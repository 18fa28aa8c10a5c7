"""The exposures of `method="events"`, from a second pass over the record."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from xevmiss.blocks.high_values import HighValues, as_maxima, high_values
from xevmiss.blocks.kernels.event_exposure import Peaks, event_exposures
from xevmiss.blocks.kernels.event_runs import Dates, Spans, event_numbers
from xevmiss.blocks.kernels.exceedance_lists import file_by_cell
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.passes import Reading, Search, in_blocks
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.series import cut_pieces
from xevmiss.blocks.sweep import Sweep
from xevmiss.core.compilation import read_only

EVENTS_PER_BLOCK = 2.0
DAYS_BETWEEN_NEIGHBOURS = 2
DAYS_OF_SHIFT = 7
# The first pass finds the extremes of the parts of each block. Those of the highest parts set a
# floor that lets through enough values for the events, and few enough to hold in memory.
PARTS_PER_EVENT = 1.5
CELLS_AT_ONCE = 2048  # This bounds the working copies. It is a multiple of 8, for the packed bits.


@dataclass(frozen=True, eq=False)
class Scanned:
    """What a piece of the record shows."""

    observed_bits: np.ndarray  # on (cell // 8, step)
    high: HighValues


def events_search(sweep: Sweep, table: str, layout: Layout, recipe: Recipe) -> Search:
    return Search(_scan, _join, sweep.then("floor", itemgetter("floor"), table))


def largest_events(
    values: np.ndarray, layout: Layout, recipe: Recipe, in_record: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One cell's events, from its raw values on the layout's rows and `in_record` on all blocks.

    For each step that the axis holds: its last row, its value, and its event's number or -1.
    """
    (piece,) = cut_pieces(layout.row_step, [len(values)], recipe.window)
    series = Reading(lambda: values, in_blocks([piece], layout)[0], recipe).by_cell[0]
    dates = _dates(layout)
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
    # einsum makes no copy of the table. Rounding first keeps the sum's order from deciding a half.
    blocks = np.einsum("...b,...b,b->...", table["n_observed"], table["in_record"], 1 / n_possible)
    wanted = np.rint(np.round(EVENTS_PER_BLOCK * blocks, 8))
    return np.maximum(wanted, 1).astype(np.int64).ravel()


def floors(parts: np.ndarray, layout: Layout, table: dict[str, Any]) -> np.ndarray:
    """The least value that may belong to an event: NaN for a cell that has no need of events.

    `parts` has the maxima of the blocks' parts, and `-inf` where they have no value.
    """
    n_observed, in_record = table["n_observed"], table["in_record"] == 1
    needs = np.atleast_1d(((n_observed > 0) & (n_observed < layout.n_possible) & in_record).any(-1))
    parts, in_record = (
        array.reshape(needs.shape + array.shape[n_observed.ndim - 1 :])
        for array in (parts, in_record)
    )
    ranks = np.ceil(PARTS_PER_EVENT * n_events(layout.n_possible, table)).astype(np.int64)
    floor, wanting = np.full(needs.size, np.nan, parts.dtype), np.flatnonzero(needs)
    for start in range(0, len(wanting), CELLS_AT_ONCE):
        cells = wanting[start : start + CELLS_AT_ONCE]
        place = np.unravel_index(cells, needs.shape)
        maxima = parts[place]
        maxima = np.where(in_record[place][..., None] & (maxima > -np.inf), maxima, np.nan)
        floor[cells] = _floor(maxima.reshape(len(cells), -1), ranks[cells])
    return floor


def _floor(maxima: np.ndarray, rank: np.ndarray) -> np.ndarray:
    descending = -np.sort(-maxima, axis=-1)
    chosen = descending[np.arange(len(rank)), np.minimum(rank, descending.shape[-1]) - 1]
    # Values that tie with the lowest part, such as a desert's dry days, are no events.
    return np.fmax(chosen, np.nextafter(np.fmin.reduce(descending, axis=-1), np.inf))


def _scan(reading: Reading, floor: np.ndarray) -> list[Scanned]:
    if np.isnan(floor).all():
        return []
    high, bits = high_values(reading, floor)
    return [
        Scanned(np.ascontiguousarray(bits), high.in_batches(CELLS_AT_ONCE, reading.span.first_row))
    ]


def _join(*lists: list[Scanned]) -> list[Scanned]:
    return [scanned for each in lists for scanned in each]


def _dates(layout: Layout) -> Dates:
    """Of each step that the time axis holds."""
    rows = np.flatnonzero(np.diff(layout.row_step, append=layout.row_step[-1] + 1))
    by_row = (field[rows] for field in (layout.row_step, layout.row_block, layout.row_position))
    return Dates(*(read_only(field, np.int64) for field in (*by_row, layout.n_possible)))


def exposures(layout: Layout, table: dict[str, Any], scans: list[Scanned]) -> np.ndarray:
    """On (..., block)."""
    exposure = table["n_observed"] / layout.n_possible
    if not scans:
        return exposure
    exposure = np.ascontiguousarray(exposure)
    by_cell = exposure.reshape(-1, exposure.shape[-1])
    in_record = read_only(table["in_record"].reshape(by_cell.shape), np.int8)
    wanted, dates, spans = n_events(layout.n_possible, table), _dates(layout), spans_of(layout)
    for start in range(0, len(by_cell), CELLS_AT_ONCE):
        cells = slice(start, min(start + CELLS_AT_ONCE, len(by_cell)))
        parts = [each.observed_bits[start // 8 : (cells.stop + 7) // 8] for each in scans]
        bits = read_only(np.concatenate(parts, axis=1), np.uint8)
        peaks = _by_cell([each.high.of(cells) for each in scans], cells.stop - start)
        event_exposures(bits, peaks, dates, spans, in_record[cells], wanted[cells], by_cell[cells])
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

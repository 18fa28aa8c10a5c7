"""The methods that look at the record again: the exposures of "events", and the weights of "weight2"."""

import math
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.graph import Reading, Search, Sweep, in_blocks
from xevmiss.blocks.high_values import HighValues, as_maxima, count_above, file_by_cell, high_values
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.options import Recipe
from xevmiss.blocks.series import cut_pieces
from xevmiss.core.elementary import choose
from xevmiss.core.jit import (
    allocating,
    compiled,
    entry_point,
    inlined,
    instruction,
    integer,
    read_only,
)

# MERGED: A cell's largest events: the runs of its high values above the level that gives enough.


FEW_VALUES = 300


class Dates(NamedTuple):
    """For each row of the record: its step, its block (or -1), and its position in that block."""

    step: np.ndarray
    block: np.ndarray
    position: np.ndarray
    n_possible: np.ndarray


class Spans(NamedTuple):
    """In steps."""

    neighbours: int  # The furthest apart that two neighbours in an event may be
    shift: int
    n_shifts: int  # each way; at most 7


class Events(NamedTuple):
    """Event e has the members from `offsets[e]` to `offsets[e + 1]`."""

    offsets: np.ndarray
    positions: np.ndarray  # of the members
    block: np.ndarray
    weight: np.ndarray


@entry_point
def event_numbers(
    rows: np.ndarray, values: np.ndarray, dates: Dates, spans: Spans, wanted: int, out: np.ndarray
) -> None:
    """Number one cell's high values by their event. Those in no event are left as they are."""
    before = _highest_before(rows, values, dates, spans.neighbours)
    threshold, number = _threshold(values, before, wanted), -1
    for k in range(len(rows)):
        if values[k] >= threshold:
            number += before[k] < threshold
            out[k] = number


@allocating
def find_events(
    rows: np.ndarray, values: np.ndarray, dates: Dates, spans: Spans, wanted: int
) -> tuple[Events, np.ndarray]:
    """The events, with their weights unset, and the positions of their peaks."""
    before = _highest_before(rows, values, dates, spans.neighbours)
    threshold = _threshold(values, before, wanted)
    offsets, positions = np.zeros(len(rows) + 1, np.int64), np.empty(len(rows), np.int64)
    block, peak = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    n, n_members, top = 0, 0, -math.inf
    for k in range(len(rows)):
        if values[k] < threshold:
            continue
        if before[k] < threshold:
            n, top = n + 1, -math.inf
        if values[k] > top:
            top = values[k]
            peak[n - 1], block[n - 1] = dates.position[rows[k]], dates.block[rows[k]]
        positions[n_members] = dates.position[rows[k]]
        offsets[n] = n_members = n_members + 1
    return Events(offsets, positions, block, np.empty(n)), peak[:n]


@allocating
def _highest_before(rows: np.ndarray, values: np.ndarray, dates: Dates, reach: int) -> np.ndarray:
    """For each value, the highest of the earlier ones that could share its event."""
    before = np.full(len(rows), -math.inf)
    for k in range(len(rows)):
        for earlier in range(k - 1, -1, -1):
            is_near = dates.step[rows[k]] - dates.step[rows[earlier]] <= reach
            if not is_near or dates.block[rows[k]] != dates.block[rows[earlier]]:
                break
            before[k] = max(before[k], values[earlier])
    return before


@allocating
def _threshold(values: np.ndarray, before: np.ndarray, wanted: int) -> float:
    """The highest threshold with the wanted number of events; failing that, with the most.

    As the threshold falls, a value starts an event from its own height down to that of the highest
    before it.
    """
    starts, ends = np.empty(len(values)), np.empty(len(values))
    n_starts = n_ends = 0
    for k in range(len(values)):
        starts[n_starts], ends[n_ends] = -values[k], -before[k]
        n_starts += values[k] > before[k]
        n_ends += values[k] > before[k] > -math.inf
    starts, ends = _sorted(starts[:n_starts]), _sorted(ends[:n_ends])
    threshold, most, n_ended = math.inf, 0, 0
    for k in range(n_starts):
        while n_ended < n_ends and ends[n_ended] <= starts[k]:
            n_ended += 1
        if k + 1 - n_ended > most and (k + 1 == n_starts or starts[k + 1] > starts[k]):
            threshold, most = -starts[k], k + 1 - n_ended
            if most >= wanted:
                break
    return threshold


@allocating
def _sorted(values: np.ndarray) -> np.ndarray:
    """A few values are placed by counting those below each, which has no branch to mispredict."""
    if len(values) > FEW_VALUES:
        return np.sort(values)
    ordered = np.full(len(values), -math.inf)
    for k in range(len(values)):
        n_below, value = 0, values[k]
        for other in range(len(values)):
            n_below += values[other] < value
        ordered[n_below] = value
    for k in range(1, len(values)):  # Equal values took one place, and left the next ones empty.
        ordered[k] = max(ordered[k], ordered[k - 1])
    return ordered


# MERGED: Exposure as the share of a cell's largest events that a block could have seen.
#
# An event is laid on a block at up to 15 shifts. Each step of the block gets a word with one bit for
# each shift, so that all shifts are tried at once; and the blocks lie side by side, for vector loops.


EVERY_WORD = np.uint64(0x0001000100010001)
BLOCKS_AT_ONCE = 16  # Blocks are padded to a multiple of this, for the vector loops.


class Peaks(NamedTuple):
    """Cell c's high values, in order of time, lie from `offsets[c]` to `offsets[c + 1]`."""

    offsets: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@entry_point
def event_exposures(
    observed_bits: np.ndarray,
    peaks: Peaks,
    dates: Dates,
    spans: Spans,
    in_record: np.ndarray,
    n_events: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Replace n_i / n with the events' exposure, on (cell, block).

    `observed_bits` is on (cell // 8, row). A cell with no high values is left as it is.
    """
    n_blocks, margin = len(dates.n_possible), spans.shift * spans.n_shifts
    shape = dates.n_possible.max() + margin, -(-n_blocks // BLOCKS_AT_ONCE) * BLOCKS_AT_ONCE
    size = shape[0] * shape[1]
    flags = np.zeros(size + 4, np.uint16)  # The last are for the rows that are in no block.
    could_see, sees = np.zeros(shape, np.uint16), np.zeros(shape, np.uint16)
    for block in range(n_blocks):
        for position in range(dates.n_possible[block]):
            flags[position * shape[1] + block] = 1
    _shift_words(flags.view(np.uint64), integer(0), spans, could_see.view(np.uint64))
    places = np.empty(len(dates.block), np.uint64)
    for row in range(len(places)):
        places[row] = (
            size if dates.block[row] < 0 else dates.position[row] * shape[1] + dates.block[row]
        )
    flags, laid_out = np.zeros(size + 4, np.uint16), -1
    unshifted = np.zeros(shape[1], np.uint16)  # The bit for no shift, in the blocks in the record
    for cell in range(len(exposure)):
        own = slice(peaks.offsets[cell], peaks.offsets[cell + 1])
        rows, values = _in_record(peaks.rows[own], peaks.values[own], dates.block, in_record[cell])
        if len(rows) == 0:
            continue
        if laid_out != cell // 8:
            laid_out = cell // 8
            _lay_out(observed_bits[laid_out], places, flags)
        _shift_words(flags.view(np.uint64), cell % 8, spans, sees.view(np.uint64))
        events, peak_positions = find_events(rows, values, dates, spans, n_events[cell])
        for block in range(n_blocks):
            unshifted[block] = (in_record[cell, block] != 0) << spans.n_shifts
        for e in range(len(peak_positions)):
            row = margin + peak_positions[e]
            observing = _count_unshifted(sees[row], unshifted)
            events.weight[e] = _count_unshifted(could_see[row], unshifted) / observing
        shares = _shares_seen(events, sees[margin:], could_see[margin:])
        for block in range(n_blocks):
            has_gaps = in_record[cell, block] and 0.0 < exposure[cell, block] < 1.0
            if has_gaps and not math.isnan(shares[block]):
                exposure[cell, block] = shares[block]


@allocating
def _in_record(
    rows: np.ndarray, values: np.ndarray, row_block: np.ndarray, in_record: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # No comprehension: numba then prunes stores through a named tuple's fields as dead code.
    kept_rows, kept_values, n = np.empty_like(rows), np.empty_like(values), 0
    for k in range(len(rows)):
        kept_rows[n], kept_values[n] = rows[k], values[k]
        n += in_record[row_block[rows[k]]]
    return kept_rows[:n], kept_values[:n]


@compiled
def _lay_out(bits: np.ndarray, places: np.ndarray, flags: np.ndarray) -> None:
    """Put eight cells' flags on (position, block)."""
    for row in range(len(bits)):
        flags[places[row]] = bits[row]


@compiled
def _shift_words(flags: np.ndarray, bit: int, spans: Spans, words: np.ndarray) -> None:
    """Each word holds the flag of its own position, and those at each shift before it.

    So the word for an event at position p, with shifts both ways, lies a margin further on. The
    recurrence does not vectorise, so both arrays come with four words packed in each number.
    """
    mask, place = np.uint64((2 << 2 * spans.n_shifts) - 1) * EVERY_WORD, np.uint64(bit)
    back = min(spans.shift * words.shape[1], words.size)
    packed = words.flat
    for k in range(back):
        packed[k] = flags[k] >> place & EVERY_WORD
    for k in range(words.size - back):
        at = np.uint64(k + back)
        packed[at] = (packed[k] << np.uint64(1) | flags[at] >> place & EVERY_WORD) & mask


@inlined
def _count_unshifted(words: np.ndarray, unshifted: np.ndarray) -> int:
    count = np.int32(0)
    for block in range(len(unshifted)):
        count = np.int32(count + (words[block] & unshifted[block] != 0))
    return int(count)


@allocating
def _shares_seen(events: Events, sees: np.ndarray, could_see: np.ndarray) -> np.ndarray:
    """For each block, the weighted share of the other blocks' events that it sees."""
    n = sees.shape[1]
    seen, total = np.zeros(n), np.zeros(n)
    hit, tried = np.zeros(n, np.uint16), np.zeros(n, np.uint16)
    for e in range(len(events.weight)):
        for k in range(events.offsets[e], events.offsets[e + 1]):
            _include(hit, sees[events.positions[k]])
            _include(tried, could_see[events.positions[k]])
        tried[events.block[e]], weight = 0, events.weight[e]
        for block in range(n):
            n_tried = np.int32(_bits_set(tried[block]))
            share = np.float64(np.int32(_bits_set(hit[block]))) / np.float64(
                max(n_tried, np.int32(1))
            )
            counted = choose(n_tried > 0, weight, 0.0)
            seen[block] += counted * share
            total[block] += counted
            hit[block] = tried[block] = 0
    for block in range(n):
        seen[block] /= total[block]
    return seen


@inlined
def _include(total: np.ndarray, words: np.ndarray) -> None:
    for block in range(len(total)):
        total[block] |= words[block]


@instruction
def _bits_set(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, given: builder.ctpop(given[0])


# MERGED: The exposures of `method="events"`, from a second pass over the record.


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


# MERGED: McVittie and Murphy's second weight, F(m_i)^(n - n_i).
#
# F is the empirical distribution of the cell's raw values. That of the block maxima, which the text
# of Simpson and Northrop (2026) names, does not give their Table 1.


def weight2_search(sweep: Sweep, table: str, layout: Layout, recipe: Recipe) -> Search:
    levels = sweep.then("levels", partial(_levels, layout.n_possible, recipe), table)
    return Search(_count, _total, levels)


def _levels(n_possible: np.ndarray, recipe: Recipe, table: dict[str, Any]) -> np.ndarray:
    """The extremes whose F is needed: a complete block has weight 1 whatever its F."""
    is_wanted = (table["n_observed"] < n_possible) & (table["in_record"] == 1)
    levels = np.where(is_wanted, as_maxima(table["block_extreme"], recipe), np.nan)
    return levels.reshape(-1, len(n_possible))


def _count(reading: Reading, levels: np.ndarray) -> np.ndarray:
    floor, above = np.fmin.reduce(levels, axis=-1), np.zeros(levels.shape, np.int32)
    if not np.isnan(floor).all():
        high, _ = high_values(reading, floor)
        count_above(high.cells, read_only(high.values), read_only(levels), above)
    return above


def _total(*counts: np.ndarray) -> np.ndarray:
    return sum(counts[1:], counts[0])


def weights(layout: Layout, table: dict[str, Any], above: np.ndarray) -> np.ndarray:
    """On (..., block)."""
    n_observed, n_possible = table["n_observed"], layout.n_possible
    n_values = np.maximum(n_observed.sum(axis=-1, keepdims=True), 1)
    return (1.0 - above.reshape(n_observed.shape) / n_values) ** (n_possible - n_observed)

"""The exposures of `method="events"`: the share of a cell's largest events that a block could see.

n_i / n takes every step to be as likely to hold a block's extreme, and each step to stand alone.
But extremes have seasons, and an event that lasts for days is still seen through a short gap. So
this method takes the cell's largest events, about two for each block, and lays those of the other
blocks over a block's gaps, at the same time of year and at shifts of up to a week either way. An
event is seen if any of its steps falls on an observed one. The exposure is the share that is seen.

An event from a time of year that is often missing stands for others that were lost. So it is
weighted by the number of blocks that could have observed its peak, over the number that did.

The first pass sets a floor for each cell (`event_floors`). The second lists the values that reach
it (`scan_piece`), and `exposures_from_scans` does the rest.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.high_values import HighValues, find_high_values
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.series import Reading, Recipe, as_maxima, cut_pieces
from xevmiss.blocks.vectors import count_bits
from xevmiss.core.elementary import choose
from xevmiss.core.jit import allocating, compiled, entry_point, inlined, integer, read_only

EVENTS_PER_BLOCK = 2.0
DAYS_BETWEEN_NEIGHBOURS = 2  # High values that are no further apart belong to one event.
DAYS_OF_SHIFT = 7
# The floor is the maximum of one of the highest parts of the blocks. So many parts for each event
# let through enough values to find the events, and few enough to hold in memory.
PARTS_PER_EVENT = 1.5

CELLS_AT_ONCE = 2048  # This bounds the working copies. It is a multiple of 8, for the packed bits.
BLOCKS_AT_ONCE = 16  # Blocks are padded to a multiple of this, for the vector loops.
FEW_VALUES = 300  # Up to so many are sorted faster by counting than by NumPy's sort.
EVERY_WORD = np.uint64(0x0001000100010001)  # The lowest bit of each of four 16-bit words


class StepTable(NamedTuple):
    """For each step on the time axis: its number, its block or -1, and its position there."""

    step: np.ndarray
    block: np.ndarray
    position: np.ndarray
    n_possible: np.ndarray  # of each block


class EventSpans(NamedTuple):
    """The method's lengths of time, in steps."""

    neighbours: int  # The furthest apart that two neighbours in an event may be
    shift: int
    n_shifts: int  # each way; at most 7


class EventList(NamedTuple):
    """A cell's events. Event e is made of the values from `offsets[e]` up to `offsets[e + 1]`."""

    offsets: np.ndarray
    positions: np.ndarray  # of those values, in their block
    block: np.ndarray
    weight: np.ndarray


class ValuesByCell(NamedTuple):
    """Cell c's high values, in order of time, lie from `offsets[c]` to `offsets[c + 1]`."""

    offsets: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class PieceScan:
    """What the second pass finds in a piece of the record."""

    observed_bits: np.ndarray  # on (cell // 8, step)
    high: HighValues


def event_floors(layout: Layout, table: dict[str, Any], parts: np.ndarray) -> np.ndarray:
    """For each cell, the least value that may belong to an event. It is NaN if there is no gap.

    `parts` holds the maxima of the blocks' parts, with `-inf` for a part that has no value.
    """
    n_observed, in_record = table["n_observed"], table["in_record"] == 1
    has_gaps = (n_observed > 0) & (n_observed < layout.n_possible) & in_record
    needs = np.atleast_1d(has_gaps.any(axis=-1))
    parts, in_record = (
        array.reshape(needs.shape + array.shape[n_observed.ndim - 1 :])
        for array in (parts, in_record)
    )
    ranks = np.ceil(PARTS_PER_EVENT * n_events(layout.n_possible, table)).astype(np.int64)
    floor = np.full(needs.size, np.nan, parts.dtype)
    with_gaps = np.flatnonzero(needs)
    for start in range(0, len(with_gaps), CELLS_AT_ONCE):
        cells = with_gaps[start : start + CELLS_AT_ONCE]
        place = np.unravel_index(cells, needs.shape)
        maxima = parts[place]
        maxima = np.where(in_record[place][..., None] & (maxima > -np.inf), maxima, np.nan)
        floor[cells] = _nth_highest(maxima.reshape(len(cells), -1), ranks[cells])
    return floor


def _nth_highest(maxima: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The value of this rank in each row, but always more than the row's lowest."""
    descending = -np.sort(-maxima, axis=-1)
    chosen = descending[np.arange(len(rank)), np.minimum(rank, descending.shape[-1]) - 1]
    # Values that tie with the lowest part, such as a desert's dry days, are no events.
    return np.fmax(chosen, np.nextafter(np.fmin.reduce(descending, axis=-1), np.inf))


def n_events(n_possible: np.ndarray, table: dict[str, Any]) -> np.ndarray:
    """How many events each cell should have, for the number of whole blocks that it observed."""
    # einsum makes no copy of the table. The sum is first rounded to 8 places, so that the order of
    # its terms cannot decide which way a half goes.
    blocks = np.einsum("...b,...b,b->...", table["n_observed"], table["in_record"], 1 / n_possible)
    wanted = np.rint(np.round(EVENTS_PER_BLOCK * blocks, 8))
    return np.maximum(wanted, 1).astype(np.int64).ravel()


def scan_piece(reading: Reading, floor: np.ndarray) -> list[PieceScan]:
    """List a piece's high values and observed steps. It is not read if no cell has a floor."""
    if np.isnan(floor).all():
        return []
    high, bits = find_high_values(reading, floor)
    high = high.sort_into_batches(CELLS_AT_ONCE, reading.piece.n_steps_before)
    return [PieceScan(np.ascontiguousarray(bits), high)]


def merge_scans(*lists: list[PieceScan]) -> list[PieceScan]:
    return [scanned for each in lists for scanned in each]


def exposures_from_scans(
    layout: Layout, table: dict[str, Any], scans: list[PieceScan]
) -> np.ndarray:
    """The exposure of each block, on (..., block)."""
    exposure = table["n_observed"] / layout.n_possible
    if not scans:
        return exposure
    exposure = np.ascontiguousarray(exposure)
    by_cell = exposure.reshape(-1, exposure.shape[-1])
    in_record = read_only(table["in_record"].reshape(by_cell.shape), np.int8)
    wanted = n_events(layout.n_possible, table)
    steps, spans = _step_table(layout), _event_spans(layout)
    for start in range(0, len(by_cell), CELLS_AT_ONCE):
        cells = slice(start, min(start + CELLS_AT_ONCE, len(by_cell)))
        parts = [each.observed_bits[start // 8 : (cells.stop + 7) // 8] for each in scans]
        bits = read_only(np.concatenate(parts, axis=1), np.uint8)
        high = _group_by_cell([each.high.select(cells) for each in scans], cells.stop - start)
        event_exposures(bits, high, steps, spans, in_record[cells], wanted[cells], by_cell[cells])
    return exposure


def largest_events(
    values: np.ndarray, layout: Layout, recipe: Recipe, in_record: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One cell's events, for a plot of them.

    `values` are the cell's raw values on the layout's rows, and `in_record` covers all its blocks.
    The three results give, for each step that the time axis holds, its last row, its value, and the
    number of its event or -1.
    """
    (piece,) = cut_pieces(layout, [len(values)], recipe.window)
    series = Reading(lambda: values, piece, recipe).by_cell[0]
    steps = _step_table(layout)
    maxima = as_maxima(series, recipe)
    rows = np.flatnonzero(np.isfinite(series) & (steps.block >= 0) & (in_record[steps.block] != 0))
    n_observed = np.bincount(steps.block[rows], minlength=len(in_record))
    wanted = n_events(layout.n_possible, {"n_observed": n_observed, "in_record": in_record})[0]
    rows = rows[maxima[rows] > maxima[rows].min(initial=np.inf)]
    found, numbers = np.full(len(rows), -1), np.full(len(series), -1)
    number_events(rows, read_only(maxima[rows]), steps, _event_spans(layout), int(wanted), found)
    numbers[rows] = found
    return piece.last_rows, series, numbers


def _event_spans(layout: Layout) -> EventSpans:
    """Where steps are shorter than a day, shifts are whole days. An event so keeps its hour."""
    per_day = layout.steps_per_day * (1 + 1e-9)
    shift = max(int(per_day), 1)
    n_shifts = min(int(DAYS_OF_SHIFT * per_day) // shift, DAYS_OF_SHIFT)
    return EventSpans(int(DAYS_BETWEEN_NEIGHBOURS * per_day), shift, n_shifts)


def _step_table(layout: Layout) -> StepTable:
    """Of each step that the time axis holds."""
    rows = np.flatnonzero(np.diff(layout.row_step, append=layout.row_step[-1] + 1))
    by_row = (field[rows] for field in (layout.row_step, layout.row_block, layout.row_position))
    return StepTable(*(read_only(field, np.int64) for field in (*by_row, layout.n_possible)))


def _group_by_cell(lists: list[HighValues], n_cells: int) -> ValuesByCell:
    counts = np.zeros(n_cells + 1, np.int64)
    for high in lists:
        counts[1:] += np.bincount(high.cells, minlength=n_cells)
    offsets = np.cumsum(counts)
    grouped = ValuesByCell(offsets, np.empty(offsets[-1], np.int32), np.empty(offsets[-1]))
    next_free = offsets.copy()
    for high in lists:
        cells, rows = read_only(high.cells, np.int32), read_only(high.rows, np.int32)
        append_by_cell(cells, rows, read_only(high.values), next_free, grouped.rows, grouped.values)
    return grouped


@entry_point
def append_by_cell(
    cells: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    next_free: np.ndarray,
    all_rows: np.ndarray,
    all_values: np.ndarray,
) -> None:
    """Append each value to its cell's part of one long list: a step of a counting sort."""
    for k in range(len(values)):
        place = next_free[cells[k]]
        all_rows[place], all_values[place] = rows[k], values[k]
        next_free[cells[k]] += 1


# A cell's largest events: the runs of its high values above the level that gives enough of them


@allocating
def find_events(
    rows: np.ndarray, values: np.ndarray, steps: StepTable, spans: EventSpans, wanted: int
) -> tuple[EventList, np.ndarray]:
    """The events, with their weights unset, and the position of each one's peak in its block."""
    before = _highest_before(rows, values, steps, spans.neighbours)
    threshold = _event_threshold(values, before, wanted)
    offsets, positions = np.zeros(len(rows) + 1, np.int64), np.empty(len(rows), np.int64)
    block, peak = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    n, n_members, top = 0, 0, -math.inf
    for k in range(len(rows)):
        if values[k] < threshold:
            continue
        if before[k] < threshold:
            n += 1
            top = -math.inf
        if values[k] > top:
            top = values[k]
            peak[n - 1], block[n - 1] = steps.position[rows[k]], steps.block[rows[k]]
        positions[n_members] = steps.position[rows[k]]
        n_members += 1
        offsets[n] = n_members
    return EventList(offsets, positions, block, np.empty(n)), peak[:n]


@entry_point
def number_events(
    rows: np.ndarray,
    values: np.ndarray,
    steps: StepTable,
    spans: EventSpans,
    wanted: int,
    out: np.ndarray,
) -> None:
    """Give one cell's high values the number of their event. Any in no event are left alone."""
    before = _highest_before(rows, values, steps, spans.neighbours)
    threshold = _event_threshold(values, before, wanted)
    number = -1
    for k in range(len(rows)):
        if values[k] >= threshold:
            number += before[k] < threshold
            out[k] = number


@allocating
def _highest_before(
    rows: np.ndarray, values: np.ndarray, steps: StepTable, reach: int
) -> np.ndarray:
    """For each value, the highest of the earlier ones that could share its event."""
    before = np.full(len(rows), -math.inf)
    for k in range(len(rows)):
        for earlier in range(k - 1, -1, -1):
            is_near = steps.step[rows[k]] - steps.step[rows[earlier]] <= reach
            if not is_near or steps.block[rows[k]] != steps.block[rows[earlier]]:
                break
            before[k] = max(before[k], values[earlier])
    return before


@allocating
def _event_threshold(values: np.ndarray, before: np.ndarray, wanted: int) -> float:
    """The highest threshold that gives the wanted number of events, or else the most events.

    A value starts an event while the threshold is no higher than it, but is above the highest value
    just before it. So as the threshold falls, the count of events is the number of such ranges that
    have started, less the number that have ended. Both lists are negated, to be sorted falling.
    """
    starts, ends = np.empty(len(values)), np.empty(len(values))
    n_starts = n_ends = 0
    for k in range(len(values)):  # Storing always, and counting by a flag, avoids a branch.
        starts[n_starts], ends[n_ends] = -values[k], -before[k]
        n_starts += values[k] > before[k]
        n_ends += values[k] > before[k] > -math.inf
    starts, ends = _sort(starts[:n_starts]), _sort(ends[:n_ends])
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
def _sort(values: np.ndarray) -> np.ndarray:
    """Sort a few values by counting those below each one, which has no branch to mispredict."""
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


# Laying the events over each block's gaps


@entry_point
def event_exposures(
    observed_bits: np.ndarray,
    high: ValuesByCell,
    steps: StepTable,
    spans: EventSpans,
    in_record: np.ndarray,
    n_events: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Replace n_i / n with the events' exposure, on (cell, block).

    `observed_bits` is on (cell // 8, row). A cell with no high values is left as it is.

    An event is tried at up to 15 shifts. Each step of a block gets a word with one bit for each
    shift, so that all are tried at once. In `sees` a bit is set if the shifted step was observed,
    and in `could_see` if it is in the block. Both are on (position, block), so that the loops over
    blocks vectorise.
    """
    n_blocks, margin = len(steps.n_possible), spans.shift * spans.n_shifts
    shape = steps.n_possible.max() + margin, -(-n_blocks // BLOCKS_AT_ONCE) * BLOCKS_AT_ONCE
    size = shape[0] * shape[1]
    flags = np.zeros(size + 4, np.uint16)  # The last are for the rows that are in no block.
    could_see, sees = np.zeros(shape, np.uint16), np.zeros(shape, np.uint16)
    for block in range(n_blocks):
        for position in range(steps.n_possible[block]):
            flags[position * shape[1] + block] = 1
    _shift_words(flags.view(np.uint64), integer(0), spans, could_see.view(np.uint64))
    places = np.empty(len(steps.block), np.uint64)
    for row in range(len(places)):
        places[row] = (
            size if steps.block[row] < 0 else steps.position[row] * shape[1] + steps.block[row]
        )
    flags = np.zeros(size + 4, np.uint16)
    laid_out = -1  # The group of eight cells whose observed steps are in `flags`
    unshifted = np.zeros(shape[1], np.uint16)  # The bit for no shift, in the blocks in the record
    for cell in range(len(exposure)):
        own = slice(high.offsets[cell], high.offsets[cell + 1])
        rows, values = _keep_in_record(
            high.rows[own], high.values[own], steps.block, in_record[cell]
        )
        if len(rows) == 0:
            continue
        if laid_out != cell // 8:
            laid_out = cell // 8
            _place_flags(observed_bits[laid_out], places, flags)
        _shift_words(flags.view(np.uint64), cell % 8, spans, sees.view(np.uint64))
        events, peak_positions = find_events(rows, values, steps, spans, n_events[cell])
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
def _keep_in_record(
    rows: np.ndarray, values: np.ndarray, row_block: np.ndarray, in_record: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the values of the part blocks at the ends of the cell's record."""
    # With a list comprehension here, numba would drop the stores through a named tuple's fields.
    kept_rows, kept_values, n = np.empty_like(rows), np.empty_like(values), 0
    for k in range(len(rows)):
        kept_rows[n], kept_values[n] = rows[k], values[k]
        n += in_record[row_block[rows[k]]]
    return kept_rows[:n], kept_values[:n]


@compiled
def _place_flags(bits: np.ndarray, places: np.ndarray, flags: np.ndarray) -> None:
    """Put eight cells' flags on (position, block)."""
    for row in range(len(bits)):
        flags[places[row]] = bits[row]


@compiled
def _shift_words(flags: np.ndarray, bit: int, spans: EventSpans, words: np.ndarray) -> None:
    """Fill each word with the flag of its own position, and of each shift before it.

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
def _shares_seen(events: EventList, sees: np.ndarray, could_see: np.ndarray) -> np.ndarray:
    """For each block, the weighted share of the other blocks' events that it sees."""
    n = sees.shape[1]
    seen, total = np.zeros(n), np.zeros(n)
    hit, tried = np.zeros(n, np.uint16), np.zeros(n, np.uint16)
    for e in range(len(events.weight)):
        for k in range(events.offsets[e], events.offsets[e + 1]):
            _merge_words(hit, sees[events.positions[k]])
            _merge_words(tried, could_see[events.positions[k]])
        tried[events.block[e]] = 0  # A block always saw its own event, which says nothing.
        weight = events.weight[e]
        for block in range(n):
            n_tried = np.int32(count_bits(tried[block]))
            share = np.float64(np.int32(count_bits(hit[block]))) / np.float64(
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
def _merge_words(total: np.ndarray, words: np.ndarray) -> None:
    for block in range(len(total)):
        total[block] |= words[block]

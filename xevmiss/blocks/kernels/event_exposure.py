"""Exposure as the share of a cell's largest events that a block could have seen.

An event is laid on a block at up to 15 shifts. Each step of the block gets a word with one bit for
each shift, so that all shifts are tried at once; and the blocks lie side by side, for vector loops.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xevmiss.core.compilation import (
    allocating,
    compiled,
    entry_point,
    inlined,
    instruction,
    integer,
)

BLOCKS_AT_ONCE = 16  # Blocks are padded to a multiple of this, for the vector loops.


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


class Peaks(NamedTuple):
    """Cell c's high values, in order of time, lie from `offsets[c]` to `offsets[c + 1]`."""

    offsets: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class _Events(NamedTuple):
    """Event e has the members from `offsets[e]` to `offsets[e + 1]`."""

    offsets: np.ndarray
    positions: np.ndarray  # of the members
    block: np.ndarray
    weight: np.ndarray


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
    flags = np.zeros(shape, np.uint8)
    could_see, sees = np.zeros(shape, np.uint16), np.zeros(shape, np.uint16)
    for block in range(n_blocks):
        for position in range(dates.n_possible[block]):
            flags[position, block] = 1
    _shift_words(flags, integer(0), spans, could_see)
    flags, laid_out = np.zeros(shape, np.uint8), -1
    for cell in range(len(exposure)):
        own = slice(peaks.offsets[cell], peaks.offsets[cell + 1])
        rows, values = _in_record(peaks.rows[own], peaks.values[own], dates.block, in_record[cell])
        if len(rows) == 0:
            continue
        if laid_out != cell // 8:
            laid_out = cell // 8
            _lay_out(observed_bits[laid_out], dates, flags)
        _shift_words(flags, 7 - cell % 8, spans, sees)
        events, peak_positions = _find_events(rows, values, dates, spans, n_events[cell])
        for e in range(len(peak_positions)):
            row = margin + peak_positions[e]
            observing = _count_unshifted(sees[row], spans, in_record[cell])
            events.weight[e] = _count_unshifted(could_see[row], spans, in_record[cell]) / observing
        shares = _shares_seen(events, sees[margin:], could_see[margin:])
        for block in range(n_blocks):
            has_gaps = in_record[cell, block] and 0.0 < exposure[cell, block] < 1.0
            if has_gaps and not math.isnan(shares[block]):
                exposure[cell, block] = shares[block]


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
def _lay_out(bits: np.ndarray, dates: Dates, flags: np.ndarray) -> None:
    """Put eight cells' flags on (position, block)."""
    for row in range(len(bits)):
        if dates.block[row] >= 0:
            flags[dates.position[row], dates.block[row]] = bits[row]


@allocating
def _shift_words(flags: np.ndarray, bit: int, spans: Spans, words: np.ndarray) -> None:
    """Each word holds the flag of its own position, and those at each shift before it.

    So the word for an event at position p, with shifts both ways, lies a margin further on.
    """
    mask, wanted = np.uint16((2 << 2 * spans.n_shifts) - 1), np.uint8(1 << bit)
    latest = np.zeros((spans.shift, flags.shape[1]), np.uint16)
    for p in range(len(flags)):
        word, flag, running = words[p], flags[p], latest[p % spans.shift]
        for block in range(len(word)):
            word[block] = running[block] = (
                running[block] << 1 | (flag[block] & wanted != 0)
            ) & mask


@compiled
def _count_unshifted(words: np.ndarray, spans: Spans, in_record: np.ndarray) -> int:
    count, middle = np.int32(0), np.uint16(1 << spans.n_shifts)
    for block in range(len(in_record)):
        count = np.int32(count + ((words[block] & middle != 0) & (in_record[block] != 0)))
    return int(count)


@allocating
def _shares_seen(events: _Events, sees: np.ndarray, could_see: np.ndarray) -> np.ndarray:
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
            n_tried = _bits_set(tried[block])
            share = _bits_set(hit[block]) / n_tried
            seen[block] += weight * share if n_tried else 0.0
            total[block] += weight if n_tried else 0.0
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


@allocating
def _find_events(
    rows: np.ndarray, values: np.ndarray, dates: Dates, spans: Spans, wanted: int
) -> tuple[_Events, np.ndarray]:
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
    return _Events(offsets, positions, block, np.empty(n)), peak[:n]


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
    starts, ends = np.sort(starts[:n_starts]), np.sort(ends[:n_ends])
    threshold, most, n_ended = math.inf, 0, 0
    for k in range(n_starts):
        while n_ended < n_ends and ends[n_ended] <= starts[k]:
            n_ended += 1
        if k + 1 - n_ended > most and (k + 1 == n_starts or starts[k + 1] > starts[k]):
            threshold, most = -starts[k], k + 1 - n_ended
            if most >= wanted:
                break
    return threshold

"""Exposure as the share of a cell's largest events that a block could have seen.

An event is laid on a block at up to 15 shifts. Each step of the block gets a word with one bit for
each shift, so that all shifts are tried at once.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.kernels.compilation import allocating, compiled, entry_point, inlined, summing

BITS_SET = np.array([bin(byte).count("1") for byte in range(256)], np.uint8)


class Dates(NamedTuple):
    """For each row of the record: its step, its block (or -1), and its position in that block."""

    step: np.ndarray
    block: np.ndarray
    position: np.ndarray
    block_rows: np.ndarray  # The rows from [b, 0] to [b, 1] include all of block b.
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
    n_blocks = len(dates.n_possible)
    margin = spans.shift * spans.n_shifts
    width = dates.n_possible.max() + 2 * margin
    inside = np.zeros((n_blocks, width), np.uint8)
    could_see = np.zeros((n_blocks, width), np.uint16)
    for block in range(n_blocks):
        inside[block, margin : margin + dates.n_possible[block]] = 1
        _shift_words(inside[block], spans, could_see[block])
    observed, sees = np.zeros((n_blocks, width), np.uint8), np.zeros(width, np.uint16)
    for cell in range(len(exposure)):
        own = slice(peaks.offsets[cell], peaks.offsets[cell + 1])
        rows, values = peaks.rows[own], peaks.values[own]
        rows, values = _in_record(rows, values, dates.block, in_record[cell])
        if len(rows) == 0:
            continue
        for block in range(n_blocks):
            _unpack(observed_bits[cell // 8], 7 - cell % 8, dates, block, observed[block, margin:])
        events, peak_positions = _find_events(rows, values, dates, spans, n_events[cell])
        for e, position in enumerate(peak_positions):
            column = margin + position
            events.weight[e] = _over_share(observed[:, column], inside[:, column], in_record[cell])
        for block in range(n_blocks):
            if in_record[cell, block] and 0.0 < exposure[cell, block] < 1.0:
                _shift_words(observed[block], spans, sees)
                share = _share_seen(events, block, sees, could_see[block])
                exposure[cell, block] = exposure[cell, block] if math.isnan(share) else share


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
def _unpack(bits: np.ndarray, bit: int, dates: Dates, block: int, observed: np.ndarray) -> None:
    rows = slice(dates.block_rows[block, 0], dates.block_rows[block, 1])
    bits, position, row_block = bits[rows], dates.position[rows], dates.block[rows]
    if len(bits) == dates.n_possible[block] and _all_equal(row_block, block):
        for k in range(len(bits)):
            observed[k] = (bits[k] >> bit) & 1
        return
    for k in range(len(bits)):
        if row_block[k] == block:
            observed[position[k]] = (bits[k] >> bit) & 1


@inlined
def _all_equal(values: np.ndarray, wanted: int) -> bool:
    n_equal = 0
    for k in range(len(values)):
        n_equal += values[k] == wanted
    return n_equal == len(values)


@compiled
def _shift_words(flags: np.ndarray, spans: Spans, words: np.ndarray) -> None:
    """Bit s of word p is the flag that position p lands on at shift s. `flags` has margins."""
    length = len(flags) - 2 * spans.shift * spans.n_shifts
    for p in range(length):
        words[p] = 0
    for s in range(2 * spans.n_shifts + 1):
        shifted, bit = flags[s * spans.shift :], np.uint16(1 << s)
        for p in range(length):
            words[p] |= shifted[p] * bit


@inlined
def _over_share(observed: np.ndarray, inside: np.ndarray, in_record: np.ndarray) -> float:
    """One over the share of blocks that were observing at a position."""
    n_observing = n_blocks = 0
    for block in range(len(in_record)):
        n_observing += observed[block] * in_record[block]
        n_blocks += inside[block] * in_record[block]
    return n_blocks / n_observing


@summing
def _share_seen(events: _Events, block: int, sees: np.ndarray, could_see: np.ndarray) -> float:
    seen = total = 0.0
    for e in range(len(events.weight)):
        hit = tried = 0
        for k in range(events.offsets[e], events.offsets[e + 1]):
            hit |= sees[events.positions[k]]
            tried |= could_see[events.positions[k]]
        if events.block[e] != block and tried:
            n_hit = BITS_SET[hit & 255] + BITS_SET[hit >> 8]
            seen += events.weight[e] * (n_hit / (BITS_SET[tried & 255] + BITS_SET[tried >> 8]))
            total += events.weight[e]
    return seen / total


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

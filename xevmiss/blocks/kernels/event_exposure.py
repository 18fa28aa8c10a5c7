"""Exposure as the share of a cell's largest events that a block could have seen.

An event is laid on a block at up to 15 shifts. Each step of the block gets a word with one bit for
each shift, so that all shifts are tried at once; and the blocks lie side by side, for vector loops.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.kernels.event_runs import Dates, Events, Spans, find_events
from xevmiss.core.compilation import (
    allocating,
    compiled,
    entry_point,
    inlined,
    instruction,
    integer,
)
from xevmiss.core.elementary import choose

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

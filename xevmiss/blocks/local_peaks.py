"""Rank each block's local peaks and saddles, which `declustering.py` defines.

A *tile* is a stretch of one block's steps, for a strip of cells. It is copied, with a separation
on either side, to a buffer that has a line for each step and `-inf` for each gap. Every step of
the work is then a loop with no branch, which vectorises:

1. `reach` is the highest value in each window of one separation.
2. A peak is higher than the window before it, and no lower than the window after it.
3. Each peak is sifted into its cell's ranks.
4. A saddle has a higher value in both those windows, yet is the highest of some window that holds
   it. Few such values are above the last ranked peak, so they are checked one by one.
"""

from typing import NamedTuple

import numpy as np

from xevmiss.blocks.declustering import insert_ranked
from xevmiss.blocks.vectors import WORD, flag_words, sift_highest, trailing_zeros
from xevmiss.core.elementary import aligned_zeros, choose, larger
from xevmiss.core.jit import compiled, entry_point, inlined, integer, read_only

TILE_STEPS = 512  # So many steps stay in the processor's cache. A long separation needs more.
MOST_BUFFER_VALUES = 2**21
# The buffers. Each of the two sliding windows needs a pair.
VALUES, FOUND, HIGHEST, LOWEST, N_BUFFERS = 0, 1, 2, 4, 6


class SeriesRows(NamedTuple):
    """What is known of each row of a series."""

    step: np.ndarray
    block: np.ndarray  # -1 for none
    is_due: np.ndarray  # Whether it is to be judged now. The others are only neighbours.


class Tiles(NamedTuple):
    """Tile k judges the lines from `start[k]` up to `stop[k]`."""

    start: np.ndarray
    stop: np.ndarray
    block: np.ndarray
    row: np.ndarray  # The series' row on each line, or -1 if there is none, or it is in no block


class TileBuffers(NamedTuple):
    lines: np.ndarray  # on (buffer, line and cell)
    ranked: np.ndarray  # on (rank, WORD): the strip's highest peaks so far
    width: int  # The cells in a strip


def rank_local_peaks(
    series: np.ndarray,
    rows: SeriesRows,
    sign: float,
    separation: int,
    peaks: np.ndarray,
    saddles: np.ndarray,
) -> None:
    """Rank the peaks of `sign * series`, from (cell, row) onto (block, cell, rank).

    They join those that the results hold already, which are padded with NaN. Saddles are ranked
    only if `saddles` has any ranks, and those below a block's last peak may be missed.
    """
    if not rows.is_due.any():
        return
    tiles = _cut_tiles(rows, separation)
    n_lines = int((tiles.stop - tiles.start).max()) + 2 * separation + 1
    width = min(len(series), WORD, MOST_BUFFER_VALUES // n_lines + 1)
    # A whole word is read from each line, even if the strip is narrower.
    lines = aligned_zeros((N_BUFFERS, n_lines * width + WORD), series.dtype)
    lines.fill(-np.inf)
    buffers = TileBuffers(lines, aligned_zeros((peaks.shape[2], WORD), series.dtype), width)
    is_time_first = not series.flags.c_contiguous
    values = read_only(series.T if is_time_first else series, series.dtype)
    rank_tiles(values, is_time_first, sign, tiles, separation, buffers, peaks, saddles)


def _cut_tiles(rows: SeriesRows, separation: int) -> Tiles:
    # No two values interact across more than a separation, so a longer gap needs no more lines.
    line = separation + np.cumsum(np.diff(rows.step, prepend=rows.step[0]).clip(0, separation + 1))
    row = np.full(line[-1] + separation + 1, -1)
    row[line[rows.block >= 0]] = np.flatnonzero(rows.block >= 0)
    block = np.where(rows.is_due, rows.block, -1)
    is_first = np.diff(block, prepend=-2) != 0
    block_start = np.maximum.accumulate(line * is_first)
    is_first[1:] |= np.diff((line - block_start) // max(TILE_STEPS, 8 * separation)) != 0
    first = np.flatnonzero(is_first)
    last = np.append(first[1:], len(line)) - 1
    fields = (field[block[first] >= 0] for field in (line[first], line[last] + 1, block[first]))
    return Tiles(*(read_only(field, np.int64) for field in (*fields, row)))


@entry_point
def rank_tiles(
    series: np.ndarray,
    is_time_first: bool,
    sign: float,
    tiles: Tiles,
    separation: int,
    buffers: TileBuffers,
    peaks: np.ndarray,
    saddles: np.ndarray,
) -> None:
    """`series` is on (row, cell) or on (cell, row)."""
    for t in range(len(tiles.block)):
        rows = tiles.row[tiles.start[t] - separation : tiles.stop[t] + separation]
        for first in range(0, peaks.shape[1], buffers.width):
            cells = slice(first, first + buffers.width)
            own_peaks, own_saddles = peaks[tiles.block[t]][cells], saddles[tiles.block[t]][cells]
            _load_tile(series, is_time_first, sign, rows, first, len(own_peaks), buffers)
            reach = _slide(buffers, integer(VALUES), integer(HIGHEST), len(rows), separation, 1.0)
            _rank_peaks(buffers, reach, len(rows), separation, own_peaks)
            if saddles.shape[2]:
                _rank_saddles(buffers, reach, len(rows), separation, own_saddles)


@compiled
def _load_tile(
    series: np.ndarray,
    is_time_first: bool,
    sign: float,
    rows: np.ndarray,
    first: int,
    n_cells: int,
    buffers: TileBuffers,
) -> None:
    """Fill the buffer of values. Indices are cast to `uint64`, so that the loops vectorise."""
    number = series.dtype.type
    values, factor, nothing = buffers.lines[VALUES], number(sign), number(-np.inf)
    for line in range(len(rows)):
        row, start = np.uint64(rows[line]), line * buffers.width
        if rows[line] < 0:
            for i in range(n_cells):
                values[np.uint64(start + i)] = np.nan
        elif is_time_first:
            for i in range(n_cells):
                values[np.uint64(start + i)] = series[row, np.uint64(first + i)]
        else:
            for i in range(n_cells):
                values[np.uint64(start + i)] = series[np.uint64(first + i), row]
    for i in range(len(rows) * buffers.width):
        values[i] = choose(abs(values[i]) < number(np.inf), factor * values[i], nothing)


@compiled
def _slide(
    buffers: TileBuffers, source: int, spare: int, n_lines: int, length: int, sign: float
) -> int:
    """Find the highest of `length` lines from each line on, or the lowest if `sign` is -1.

    Each pass doubles the window. The passes take turns in the buffers `spare` and `spare + 1`, and
    the number of the last is returned. With a length of 0, that buffer keeps its `-inf`.
    """
    factor = buffers.lines.dtype.type(sign)
    covered, target = 1, spare
    while covered < length:
        shift = min(covered, length - covered)
        covered += shift
        values, out = buffers.lines[source], buffers.lines[target]
        ahead = values[shift * buffers.width :]
        for i in range((n_lines - covered + 1) * buffers.width):
            out[i] = factor * larger(factor * values[i], factor * ahead[i])
        source, target = target, 2 * spare + 1 - target
    return source if length else spare


@compiled
def _rank_peaks(
    buffers: TileBuffers, reach: int, n_lines: int, separation: int, peaks: np.ndarray
) -> None:
    """Add the tile's peaks to those on (cell, rank), and leave them in `buffers.ranked` too."""
    lines, ranked, width = buffers
    nothing, padding = lines.dtype.type(-np.inf), lines.dtype.type(np.nan)
    values, found = lines[VALUES][separation * width :], lines[FOUND]
    before, after = lines[reach], lines[reach][(separation + 1) * width :]
    size = (n_lines - 2 * separation) * width
    for i in range(size):
        found[i] = choose((values[i] > before[i]) & (values[i] >= after[i]), values[i], nothing)
    for i in range(len(peaks)):
        for rank in range(len(ranked)):
            ranked[rank, i] = choose(peaks[i, rank] > nothing, peaks[i, rank], nothing)
    # Two peaks are more than `separation` steps apart. So a group of `separation + 1` steps holds
    # at most one peak of each cell.
    group = (separation + 1) * width
    for start in range(0, size, group):
        sift_highest(ranked, found, start, min(start + group, size), width)
    for i in range(len(peaks)):
        for rank in range(len(ranked)):
            peaks[i, rank] = choose(ranked[rank, i] > nothing, ranked[rank, i], padding)


@compiled
def _rank_saddles(
    buffers: TileBuffers, reach: int, n_lines: int, separation: int, saddles: np.ndarray
) -> None:
    """Add the tile's saddles to those on (cell, rank), unless they are below the last peak."""
    lines, ranked, width = buffers
    nothing, one = lines.dtype.type(-np.inf), lines.dtype.type(1)
    values, found = lines[VALUES][separation * width :], lines[FOUND]
    before, after = lines[reach], lines[reach][(separation + 1) * width :]
    # Among the windows that hold a value, this is the lowest reach.
    lowest = _slide(buffers, reach, integer(LOWEST), n_lines - separation + 1, separation, -1.0)
    lowest_reach = lines[lowest][width:]
    for i in range((n_lines - 2 * separation) * width):
        is_between = (values[i] <= before[i]) & (values[i] < after[i])
        found[i] = choose(is_between & (values[i] == lowest_reach[i]), values[i], nothing)
    in_strip = ~np.uint64(0) >> np.uint64(WORD - len(saddles))
    for line in range(n_lines - 2 * separation):
        word = flag_words(found, line * width, one, ranked[-1], 0)[1] & in_strip
        while word:  # Only a tie can have let a value through that is no saddle.
            i = integer(trailing_zeros(word))
            place = (line + separation) * width + i
            if _span_between_higher(lines[VALUES], place, width) > separation * width:
                insert_ranked(saddles[i], lines[VALUES, place])
            word &= word - np.uint64(1)  # This clears the lowest bit that is set.


@inlined
def _span_between_higher(values: np.ndarray, place: int, width: int) -> int:
    """How far apart in the buffer a value's nearest higher neighbours are. Both must exist."""
    value, before, after = values[place], place - width, place + width
    while values[np.uint64(before)] < value:
        before -= width
    while values[np.uint64(after)] <= value:
        after += width
    return after - before

"""The peaks over a threshold, gathered chunk by chunk.

An event near either end of a span of time stays open until the neighbouring span has been seen.
"""

from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.high_values import as_maxima, high_values
from xevmiss.blocks.kernels.runs import Closed, Clusters, close_clusters, join_clusters, rank_peaks
from xevmiss.blocks.passes import Reading
from xevmiss.blocks.peak_rule import PeakRule
from xevmiss.core.compilation import read_only


@dataclass(frozen=True, eq=False)
class Exceedances:
    """What a span of time holds."""

    cell_shape: tuple[int, ...]
    first_step: int
    last_step: int
    open: Clusters
    closed: list[Closed]


def find_exceedances(rule: PeakRule, reading: Reading, threshold: np.ndarray) -> Exceedances:
    # In the record's own precision, or a value of 30.1 might pass a threshold of 30.1.
    with np.errstate(over="ignore"):
        level = np.asarray(as_maxima(threshold, reading.recipe), reading.series.dtype)
    shape = reading.raw.unfold(reading.series).shape[:-1]
    high, _ = high_values(reading, np.broadcast_to(np.nextafter(level, np.inf), shape))
    steps = reading.span.piece.steps.astype(np.int64)
    step, block = steps[high.rows], reading.span.block.astype(np.int64)[high.rows]
    clusters = Clusters(high.cells, step, step.copy(), block, high.values)
    return _declustered(rule, Exceedances(shape, int(steps[0]), int(steps[-1]), clusters, []))


def merge_exceedances(rule: PeakRule, *spans: Exceedances) -> Exceedances:
    clusters = Clusters(*map(np.concatenate, zip(*(span.open for span in spans), strict=True)))
    closed = [each for span in spans for each in span.closed]
    first, last = spans[0], spans[-1]
    whole = Exceedances(first.cell_shape, first.first_step, last.last_step, clusters, closed)
    return _declustered(rule, whole)


def ranked_exceedances(rule: PeakRule, n_blocks: int, found: Exceedances) -> np.ndarray:
    """The whole record's peaks, on (block, cell, rank)."""
    n_cells = int(np.prod(found.cell_shape))
    last, _ = _closed(found.open, found.first_step, found.last_step, n_cells)
    closed = [*found.closed, last]
    return _ranked(closed, range(n_blocks * n_cells), rule.room).reshape(n_blocks, n_cells, -1)


def _declustered(rule: PeakRule, span: Exceedances) -> Exceedances:
    n_cells = int(np.prod(span.cell_shape))
    n = join_clusters(span.open, rule.separation, np.full(n_cells, -1))
    clusters = Clusters(*(field[:n] for field in span.open))
    first, last = span.first_step + rule.separation, span.last_step - rule.separation
    newly_closed, still_open = _closed(clusters, first, last, n_cells)
    closed = _thinned([*span.closed, newly_closed], rule.room)
    return Exceedances(span.cell_shape, span.first_step, span.last_step, still_open, closed)


def _closed(clusters: Clusters, first: int, last: int, n_cells: int) -> tuple[Closed, Clusters]:
    """Those that lie between two steps, and the others."""
    n, is_narrow = len(clusters.cell), (clusters.block.max(initial=0) + 1) * n_cells < 2**31
    closed = Closed(np.empty(n, np.int32 if is_narrow else np.int64), np.empty_like(clusters.peak))
    places = np.empty(n, np.int64)
    n_open = close_clusters(clusters, first, last, n_cells, closed, places)
    still_open = Clusters(*(field[places[:n_open]] for field in clusters))
    return Closed(*(field[: n - n_open] for field in closed)), still_open


def _thinned(lists: list[Closed], room: int) -> list[Closed]:
    """Without the peaks that there is no room for, if they are many, as under a low threshold."""
    lists = [each for each in lists if len(each.rows)]
    if not lists:
        return []
    first, last = min(c.rows.min() for c in lists), max(c.rows.max() for c in lists)
    rows = range(int(first), int(last) + 1)
    if sum(len(each.rows) for each in lists) <= len(rows) * room:
        return lists
    ranked = _ranked(lists, rows, room)
    is_kept = ~np.isnan(ranked)
    numbers = np.arange(rows.start, rows.stop, dtype=last.dtype)
    return [Closed(numbers.repeat(is_kept.sum(axis=1)), ranked[is_kept])]


def _ranked(lists: list[Closed], rows: range, room: int) -> np.ndarray:
    ranked = np.full((len(rows), room), np.nan, lists[0].peaks.dtype)
    for each in lists:
        numbers = read_only(each.rows, each.rows.dtype)
        rank_peaks(numbers, rows.start, read_only(each.peaks, ranked.dtype), ranked)
    return ranked

"""The peaks over a threshold, gathered chunk by chunk.

An event near either end of a span of time stays open until the neighbouring span has been seen.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xevmiss.blocks.high_values import as_maxima, high_values
from xevmiss.blocks.kernels.runs import Clusters, join_clusters, rank_peaks
from xevmiss.blocks.passes import Reading
from xevmiss.blocks.peak_rule import PeakRule
from xevmiss.core.compilation import read_only


class Closed(NamedTuple):
    """Events that can grow no more."""

    rows: np.ndarray  # block * n_cells + cell
    peaks: np.ndarray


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
    closed = [*found.closed, _closed(found.open, slice(None), n_cells)]
    return _ranked(closed, range(n_blocks * n_cells), rule.room).reshape(n_blocks, n_cells, -1)


def _declustered(rule: PeakRule, span: Exceedances) -> Exceedances:
    n_cells = int(np.prod(span.cell_shape))
    n = join_clusters(span.open, rule.separation, np.full(n_cells, -1))
    clusters = Clusters(*(field[:n] for field in span.open))
    is_open = (clusters.first_step < span.first_step + rule.separation) | (
        clusters.last_step > span.last_step - rule.separation
    )
    closed = _thinned([*span.closed, _closed(clusters, ~is_open, n_cells)], rule.room)
    still_open = Clusters(*(field[np.flatnonzero(is_open)] for field in clusters))
    return Exceedances(span.cell_shape, span.first_step, span.last_step, still_open, closed)


def _closed(clusters: Clusters, which: np.ndarray | slice, n_cells: int) -> Closed:
    rows = (clusters.block * n_cells + clusters.cell)[which]
    is_narrow = rows.max(initial=0) < 2**31
    return Closed(rows.astype(np.int32) if is_narrow else rows, clusters.peak[which])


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
        numbers = read_only(each.rows.astype(np.int64) - rows.start, np.int64)
        rank_peaks(numbers, read_only(each.peaks, ranked.dtype), ranked)
    return ranked

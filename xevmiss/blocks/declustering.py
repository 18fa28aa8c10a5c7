"""Declustering: which high values are separate events."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.jit import entry_point, inlined

# MERGED: Runs declustering: exceedances no further apart than a separation are one event.


class Clusters(NamedTuple):
    """A list in which each cell's clusters are in order of time."""

    cell: np.ndarray
    first_step: np.ndarray
    last_step: np.ndarray
    block: np.ndarray  # of the peak
    peak: np.ndarray


class Closed(NamedTuple):
    """Events that can grow no more."""

    rows: np.ndarray  # block * n_cells + cell
    peaks: np.ndarray


@entry_point
def join_clusters(clusters: Clusters, separation: int, latest: np.ndarray) -> int:
    """Join those that are near, in place, and return how many are left.

    `latest` has a -1 for each cell. Of equal peaks, the first is kept.
    """
    n = 0
    for k in range(len(clusters.cell)):
        own = latest[clusters.cell[k]]
        is_new = own < 0 or clusters.first_step[k] - clusters.last_step[own] > separation
        if is_new:
            own = latest[clusters.cell[k]] = n
            clusters.cell[own], clusters.first_step[own] = clusters.cell[k], clusters.first_step[k]
            n += 1
        if is_new or clusters.peak[k] > clusters.peak[own]:
            clusters.block[own], clusters.peak[own] = clusters.block[k], clusters.peak[k]
        clusters.last_step[own] = clusters.last_step[k]
    return n


@entry_point
def close_clusters(
    clusters: Clusters, first: int, last: int, n_cells: int, closed: Closed, still_open: np.ndarray
) -> int:
    """List those that lie between two steps, and the places of the others. Returns their number."""
    n_open = 0
    for k in range(len(clusters.cell)):
        if clusters.first_step[k] < first or clusters.last_step[k] > last:
            still_open[n_open] = k
            n_open += 1
        else:
            closed.rows[k - n_open] = clusters.block[k] * n_cells + clusters.cell[k]
            closed.peaks[k - n_open] = clusters.peak[k]
    return n_open


@entry_point
def rank_peaks(rows: np.ndarray, first_row: int, peaks: np.ndarray, ranked: np.ndarray) -> None:
    """Put each peak in its row of `ranked`."""
    for k in range(len(peaks)):
        insert(ranked[rows[k] - first_row], peaks[k])


@inlined
def insert(row: np.ndarray, value: float) -> None:
    """Into a row that is in falling order and padded with NaN. If it is full, its least is lost."""
    for rank in range(len(row)):
        if not row[rank] >= value:
            row[rank], value = value, row[rank]
            if value != value:
                return


# MERGED: Events without a threshold: the values that have no higher one within a separation.
#
# A *saddle* is a value that joins two higher ones which are too far apart to be joined without it.
# Runs declustering above any level finds as many events as there are peaks above it, less saddles.
# Of equal values, the earlier counts as the higher.


class Steps(NamedTuple):
    """For each row of a series."""

    step: np.ndarray
    block: np.ndarray  # -1 for none
    is_due: np.ndarray  # Whether it is to be judged now. The others are only neighbours.


@entry_point
def rank_local_peaks(
    series: np.ndarray,
    steps: Steps,
    sign: float,
    separation: int,
    peaks: np.ndarray,
    saddles: np.ndarray,
) -> None:
    """Rank the peaks of `sign * series`, which is on (outer, row, inner), on (block, cell, rank).

    Saddles are ranked too if they have ranks, but not all those under a block's last peak.
    """
    n_outer, n_rows, n_inner = series.shape
    least = np.empty(n_inner)
    for outer in range(n_outer):
        block = -1
        for row in range(n_rows):
            if not steps.is_due[row]:
                continue
            if steps.block[row] != block:
                block = steps.block[row]
                least[:] = np.nan
            for i in range(n_inner):
                value = sign * series[outer, row, i]
                if value <= least[i] or not math.isfinite(value):
                    continue
                own, cell = series[outer, :, i], outer * n_inner + i
                before = _nearest_higher(own, steps, sign, separation, row, -1)
                if before and not saddles.shape[2]:
                    continue
                after = _nearest_higher(own, steps, sign, separation, row, 1)
                if before + after == 0:
                    insert(peaks[block, cell], value)
                    least[i] = peaks[block, cell, -1]
                elif before + after > separation:
                    insert(saddles[block, cell], value)


@inlined
def _nearest_higher(
    series: np.ndarray, steps: Steps, sign: float, separation: int, row: int, direction: int
) -> int:
    """How many steps away it is in that direction, or 0 if there is none within the separation."""
    value, other = sign * series[row], row + direction
    while 0 <= other < len(series):
        distance, neighbour = abs(steps.step[other] - steps.step[row]), sign * series[other]
        if distance > separation:
            break
        is_higher = neighbour > value or (neighbour == value and direction < 0)
        if is_higher and neighbour < math.inf and steps.block[other] >= 0:
            return distance
        other += direction
    return 0


@entry_point
def level_for_count(
    peaks: np.ndarray, saddles: np.ndarray, wanted: np.ndarray, level: np.ndarray, count: np.ndarray
) -> None:
    """The highest level above which the count of events is nearest to that wanted, and the count.

    Each cell's peaks and saddles are in rising order, after at least one `-inf`. The level lies
    halfway between two values, which is where values that were rounded part.
    """
    for cell in range(len(wanted)):
        p, s, n = peaks.shape[1] - 1, saddles.shape[1] - 1, 0
        height = level[cell] = peaks[cell, p]
        count[cell] = 0
        while n < wanted[cell] and height > -math.inf:
            while peaks[cell, p] >= height:
                p, n = p - 1, n + 1
            while saddles[cell, s] >= height:
                s, n = s - 1, n - 1
            below = max(peaks[cell, p], saddles[cell, s])
            is_nearer = abs(n - wanted[cell]) < abs(count[cell] - wanted[cell]) or count[cell] == 0
            if is_nearer and below > -math.inf:
                level[cell], count[cell] = height / 2 + below / 2, n
            height = below

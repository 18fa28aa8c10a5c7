"""Declustering: which high values are separate events.

Over a threshold, this is runs declustering: exceedances that are no further apart than a
separation are one event, and the highest of them is its peak.

Without a threshold, a *peak* is a value that has no higher one within a separation. A *saddle* is
a value that joins two higher ones, which are too far apart to be joined without it. Runs
declustering above any level finds as many events as there are peaks above it, less the saddles
above it. So one pass gives the number of events at every level.

Of two equal values, the earlier counts as the higher.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import choose
from xevmiss.core.jit import entry_point, inlined

# Runs declustering over a threshold


class Clusters(NamedTuple):
    """A list in which each cell's clusters are in order of time."""

    cell: np.ndarray
    first_step: np.ndarray
    last_step: np.ndarray
    block: np.ndarray  # of the peak
    peak: np.ndarray


class ClosedEvents(NamedTuple):
    """Events that cannot grow any more."""

    rows: np.ndarray  # block * n_cells + cell
    peaks: np.ndarray


@entry_point
def join_clusters(clusters: Clusters, separation: int, latest: np.ndarray) -> int:
    """Join the clusters that are within a separation, in place, and return how many are left.

    `latest` is for each cell's latest cluster, and must come filled with -1.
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
    clusters: Clusters,
    first: int,
    last: int,
    n_cells: int,
    closed: ClosedEvents,
    still_open: np.ndarray,
) -> int:
    """List the clusters that lie between two steps in `closed`, and return how many others there
    are.

    `still_open` gets the indices of those others.
    """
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
        insert_ranked(ranked[rows[k] - first_row], peaks[k])


@inlined
def insert_ranked(row: np.ndarray, value: float) -> None:
    """Insert a value into a row that is in falling order and padded with NaN.

    If the row is full, its least value is lost. To stop early would cost more in branches than it
    would save.
    """
    above = value
    for rank in range(len(row)):
        old = row[rank]
        row[rank] = choose(old >= value, old, choose(above >= value, value, above))
        above = old


# The number of events at each level


@entry_point
def level_for_count(
    peaks: np.ndarray, saddles: np.ndarray, wanted: np.ndarray, level: np.ndarray, count: np.ndarray
) -> None:
    """Find the highest level above which the number of events is nearest to that wanted.

    Each cell's peaks and saddles are in rising order, after at least one `-inf`. The level lies
    halfway between two values, since that is the boundary between values that were rounded. `count`
    gets the number of events above it.
    """
    for cell in range(len(wanted)):
        p, s = peaks.shape[1] - 1, saddles.shape[1] - 1
        n = 0
        value = level[cell] = peaks[cell, p]
        count[cell] = 0
        while n < wanted[cell] and value > -math.inf:
            while peaks[cell, p] >= value:
                p -= 1
                n += 1
            while saddles[cell, s] >= value:
                s -= 1
                n -= 1
            below = max(peaks[cell, p], saddles[cell, s])
            is_nearer = abs(n - wanted[cell]) < abs(count[cell] - wanted[cell]) or count[cell] == 0
            if is_nearer and below > -math.inf:
                level[cell], count[cell] = value / 2 + below / 2, n
            value = below

"""Runs declustering: exceedances no further apart than a separation are one event."""

from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import entry_point, inlined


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

"""Events without a threshold: the values that have no higher one within a separation.

A *saddle* is a value that joins two higher ones which are too far apart to be joined without it.
Runs declustering above any level finds as many events as there are peaks above it, less saddles.
Of equal values, the earlier counts as the higher.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.blocks.kernels.runs import insert
from xevmiss.core.compilation import entry_point, inlined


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

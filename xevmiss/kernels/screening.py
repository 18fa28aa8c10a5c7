"""One pass over a block table, to see which blocks can be used."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.kernels.compilation import entry_point


class Screened(NamedTuple):
    """`share` and `usable` are on (cell, block), and the rest on (cell,)."""

    share: np.ndarray  # n_i / n
    usable: np.ndarray  # 1 or 0
    missing_fraction: np.ndarray
    best_share: np.ndarray  # NaN if the cell has no extreme at all
    lowest: np.ndarray  # of the usable extremes
    highest: np.ndarray


@entry_point
def screen_blocks(
    extreme: np.ndarray,
    n_observed: np.ndarray,
    n_possible: np.ndarray,
    in_record: np.ndarray,
    max_missing: float,
    out: Screened,
) -> bool:
    """False if any count is impossible."""
    is_sound = True
    for cell in range(extreme.shape[0]):
        observed = possible = 0.0
        best, lowest, highest = -1.0, math.inf, -math.inf
        for i in range(extreme.shape[1]):
            x, n_i, n = extreme[cell, i], n_observed[cell, i], n_possible[cell, i]
            has_value = abs(x) < math.inf
            is_sound &= (n_i >= 0.0) & (n_i <= n) & ((n_i > 0.0) | (not has_value))
            share = n_i / n if n_i > 0.0 else 0.0
            # The margin keeps a block with exactly the greatest missing fraction.
            is_usable = has_value & (in_record[cell, i] != 0) & (1.0 - share <= max_missing + 1e-12)
            out.share[cell, i], out.usable[cell, i] = share, is_usable
            if in_record[cell, i]:
                observed, possible = observed + (n_i if has_value else 0.0), possible + n
            if has_value:
                best = max(best, share)
            if is_usable:
                lowest, highest = min(lowest, x), max(highest, x)
        out.missing_fraction[cell] = 1.0 - observed / possible if possible > 0.0 else 1.0
        out.best_share[cell] = best if best >= 0.0 else math.nan
        out.lowest[cell], out.highest[cell] = lowest, highest
    return is_sound

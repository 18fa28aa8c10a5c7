"""One pass over a block table, to see which blocks can be used."""

import math
import sys
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import entry_point, summing
from xevmiss.core.elementary import choose, larger, smaller

HUGE = sys.float_info.max  # With infinity in its place, LLVM does not vectorise the loop.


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
    """False if any count is impossible. A lone row of `n_possible` or `in_record` serves all."""
    n_impossible = 0
    for cell in range(len(extreme)):
        n_impossible += _screen_cell(
            extreme[cell],
            n_observed[cell],
            n_possible[cell % len(n_possible)],
            in_record[cell % len(in_record)],
            max_missing,
            out,
            cell,
        )
    return n_impossible == 0


@summing
def _screen_cell(
    extreme: np.ndarray,
    n_observed: np.ndarray,
    n_possible: np.ndarray,
    in_record: np.ndarray,
    max_missing: float,
    out: Screened,
    cell: int,
) -> int:
    shares, usable = out.share[cell], out.usable[cell]
    observed = possible = n_impossible = 0.0
    best, lowest, highest = -1.0, HUGE, -HUGE
    for i in range(len(extreme)):
        x, n_i, n, is_inside = extreme[i], n_observed[i], n_possible[i], in_record[i] != 0
        has_value = abs(x) < math.inf
        is_sound = (n_i >= 0.0) & (n_i <= n) & ((n_i > 0.0) | (not has_value))
        share = n_i / n if is_sound & (n_i > 0.0) else 0.0
        # The margin keeps a block with exactly the greatest missing fraction.
        is_usable = has_value & is_inside & (share >= 1.0 - max_missing - 1e-12)
        shares[i], usable[i] = share, 1.0 if is_usable else 0.0
        n_impossible += 0.0 if is_sound else 1.0
        observed += n_i if is_inside & has_value else 0.0
        possible += n if is_inside else 0.0
    for i in range(len(extreme)):
        x = extreme[i]
        best = larger(best, choose(abs(x) < math.inf, shares[i], -1.0))
        lowest = smaller(lowest, choose(usable[i] > 0.0, x, HUGE))
        highest = larger(highest, choose(usable[i] > 0.0, x, -HUGE))
    out.missing_fraction[cell] = 1.0 - observed / possible if possible > 0.0 else 1.0
    out.best_share[cell] = best if best >= 0.0 else math.nan
    out.lowest[cell], out.highest[cell] = lowest, highest
    return int(n_impossible)

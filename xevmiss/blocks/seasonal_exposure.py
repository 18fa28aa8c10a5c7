"""A rough exposure from the first pass, which allows for where in a block its gaps lie.

Each part of a block counts by how often the extreme comes in that part, for the time observed.
"""

import numpy as np

from xevmiss.blocks.first_pass import ByBlock
from xevmiss.blocks.passes import PARTS

# The 99% point of chi-squared with PARTS - 1 degrees of freedom
SEASON_CRITICAL = 18.475306906582357


def seasonal_exposure(blocks: ByBlock, n_possible: np.ndarray) -> np.ndarray:
    """On (..., block). It is NaN in a cell that has no gaps, or whose extremes show no season."""
    n_observed = blocks.n_observed[..., 0]
    exposure = np.full_like(n_observed, np.nan, np.float32)
    is_observed = n_observed > 0
    has_gaps = (is_observed & (n_observed < n_possible)).any(axis=-1)
    if not has_gaps.any():
        return exposure
    extreme_part = np.where(is_observed, blocks.extreme_part[..., 0], np.uint8(PARTS))
    found = np.stack([(extreme_part == p).sum(axis=-1, dtype=np.int32) for p in range(PARTS)], -1)
    # With no season, a block's extreme is as likely to come on any of its observed steps.
    expected = np.einsum("...bp,...b->...p", blocks.part_count, 1 / np.maximum(n_observed, 1))
    rate = np.divide(found, expected, out=np.zeros_like(expected), where=expected > 0)
    has_season = has_gaps & (np.sum(expected * (rate - 1) ** 2, axis=-1) > SEASON_CRITICAL)
    cells = np.s_[...] if has_season.mean() > 0.25 else has_season  # Picking many costs more.
    part_size = np.diff(-(-n_possible[:, None] * np.arange(PARTS + 1) // PARTS))
    rate = np.where(has_season[..., None], rate, np.nan)[cells]
    seen = np.einsum("...bp,...p->...b", blocks.part_count[cells], rate)
    with np.errstate(invalid="ignore"):
        exposure[cells] = seen / (rate @ part_size.T)
    return exposure

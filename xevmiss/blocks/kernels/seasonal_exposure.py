"""A rough exposure from the first pass, which allows for where in a block its gaps lie.

Each part of a block counts by how often the extreme comes in that part, for the time observed.
"""

import numpy as np

from xevmiss.core.compilation import entry_point, inlined

PARTS = 8  # Each block is cut into so many.
SEASON_CRITICAL = 18.475306906582357  # The 99% point of chi-squared with PARTS - 1 degrees


@entry_point
def seasonal_exposures(
    n_observed: np.ndarray,
    extreme_part: np.ndarray,
    part_count: np.ndarray,
    part_size: np.ndarray,
    scratch: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Arrays are on (outer, block, 1 or part, inner), and the sizes on (block, part).

    A cell whose extremes show no season is left as it is.
    """
    rate, expected = scratch[0], scratch[1]
    for outer in range(n_observed.shape[0]):
        for inner in range(n_observed.shape[3]):
            for part in range(PARTS):
                rate[part] = expected[part] = 0.0
            for block in range(len(part_size)):
                if n_observed[outer, block, 0, inner]:
                    rate[extreme_part[outer, block, 0, inner]] += 1.0
                    # With no season, the extreme is as likely on any observed step.
                    chance = 1.0 / n_observed[outer, block, 0, inner]
                    for part in range(PARTS):
                        expected[part] += chance * part_count[outer, block, part, inner]
            statistic = 0.0
            for part in range(PARTS):
                rate[part] = rate[part] / expected[part] if expected[part] else 0.0
                statistic += expected[part] * (rate[part] - 1.0) ** 2
            for block in range(len(part_size) if statistic > SEASON_CRITICAL else 0):
                seen = _weighted(part_count[outer, block, :, inner], rate)
                exposure[outer, block, 0, inner] = seen / _weighted(part_size[block], rate)


@inlined
def _weighted(counts: np.ndarray, rate: np.ndarray) -> float:
    total = 0.0
    for part in range(PARTS):
        total += rate[part] * counts[part]
    return total

"""Return periods and Gumbel variates. With k blocks a year, the T-year level has G^k = 1 - 1/T."""

from typing import TypeAlias

import numpy as np

Numbers: TypeAlias = float | np.ndarray


def variate_of_period(period: Numbers, blocks_per_year: float) -> np.ndarray:
    return -np.log(-np.log1p(-1.0 / period) / blocks_per_year)


def period_of_variate(variate: Numbers, blocks_per_year: float) -> np.ndarray:
    with np.errstate(over="ignore", divide="ignore"):
        return -1.0 / np.expm1(-blocks_per_year * np.exp(-variate))

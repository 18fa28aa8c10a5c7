"""Reasons to doubt a fit that was found, as bits."""

import numpy as np

from xevmiss.stats.series import is_code

SHORT_TAIL, HEAVY_TAIL, GAPS_SUSPECT, NO_COMPLETE_BLOCK, SUSPECT_FILL_VALUE, EXTRAPOLATED = (
    1 << bit for bit in range(6)
)

GAP_CHECK_CRITICAL = 6.6348966010212145  # The 99% point of chi-squared with one degree of freedom
WELL_OBSERVED = 0.9

# 99.9 and 999 are left out: they are also everyday humidities and pressures.
SHORT_CODES = np.array(
    [
        *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999),
        *(999.9, 9999, 9999.9, 99999, 999999, -32768, -32767, 32767, 65535),
        *(-2147483648, -2147483647, 2147483647),
    ]
)
LONG_CODES = np.array([1e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.40282e38])


def is_fill_value(values: np.ndarray) -> np.ndarray:
    """Whether each value is one of the usual codes for a missing one."""
    values = np.asarray(values, np.float64)
    found = np.zeros(values.shape, bool)
    could_be = (values < -98) | (values > 999)
    if could_be.any():
        some, codes = values[could_be], (*SHORT_CODES, *LONG_CODES, *-LONG_CODES)
        found[could_be] = np.any([is_code(some, code) for code in codes], axis=0)
    return found


def fill_value_caution(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    is_suspect = is_fill_value(lowest) | is_fill_value(highest)
    return np.asarray(is_suspect * np.int16(SUSPECT_FILL_VALUE))


def is_extrapolated(at: np.ndarray, covariate: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Whether `at` lies outside the covariate's range over the blocks in use (the last axis)."""
    used = np.where(weight > 0, covariate, np.nan)
    lowest = np.fmin.reduce(used, axis=-1, initial=np.nan)
    highest = np.fmax.reduce(used, axis=-1, initial=np.nan)
    return np.asarray((at < lowest) | (at > highest))

"""The usual codes for a missing value, such as -9999."""

import numpy as np

from xevmiss.blocks.series import is_code
from xevmiss.core.statuses import SUSPECT_FILL_VALUE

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
